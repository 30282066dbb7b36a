// Draw the page's figures: the waterfall, the last hour, and one event, alone and among its neighbours.

import { axes, band, dataTime, dots, draw, extent, isDated, line, mark, mjdOf, rem, sayEmpty, signed } from "./plot.js";

const SHORTEST_SPAN_S = 120;
const SHADES = [[9, 14, 32], [24, 44, 96], [36, 104, 178], [92, 190, 216], [255, 244, 200]];
const NO_DATA = [90, 98, 114];
const FALLEN = [229, 72, 77];
// A baseline is marked if it is this far from its neighbours', in σ and also as a part of a pulse's
// height. The wings of a broad or a bright pulse raise it by less.
const PLAIN_SHIFT_SIGMA = 3;
const PLAIN_SHIFT_OF_PULSE = 0.2;
const WINDOW_LABEL = "Time in window (ms)";

function colour(fraction) {
  const place = fraction * (SHADES.length - 1);
  const i = Math.min(Math.floor(place), SHADES.length - 2);
  return SHADES[i].map((low, channel) => Math.round(low + (place - i) * (SHADES[i + 1][channel] - low)));
}
const PALETTE = [NO_DATA, FALLEN, ...Array.from({ length: 254 }, (_, i) => colour(i / 253))].map((rgb) => [...rgb, 255]);

export function drawWaterfall(canvas, svg, picture, events) {
  canvas.hidden = !picture;
  if (!picture) return sayEmpty(svg, "No pulses have come yet.");
  const { half_window_ms: half, rotations, period_s, usual } = picture;
  const plot = axes(
    svg,
    { range: [-half, half], label: WINDOW_LABEL },
    { range: [rotations * period_s, 0], label: "Before the latest pulse (s)" },
    { top: 3.2, right: 3.6, left: 2.6, grid: false },
  );
  const { left, right, top, bottom } = plot.box;
  const em = rem();

  const bytes = atob(picture.pixels);
  const image = new ImageData(bytes.length / rotations, rotations);
  for (let i = 0; i < bytes.length; i++) image.data.set(PALETTE[bytes.charCodeAt(i)], 4 * i);
  Object.assign(canvas, { width: image.width, height: image.height });
  canvas.getContext("2d").putImageData(image, 0, 0);
  Object.assign(canvas.style, { left: `${left}px`, top: `${top}px`, width: `${right - left}px`, height: `${bottom - top}px` });

  const above = { ...plot, y: (value) => top - (0.3 + 2.6 * value) * em };
  const times = usual.map((_, i) => half * ((2 * i) / (usual.length - 1) - 1));
  band(above, "band", times, usual.map((value) => value && 0), usual);
  line(above, "mean", times, usual);

  for (const event of events) {
    const age = picture.pulse - event.pulse;
    if (age >= 0 && age < rotations) draw(svg, "circle", { class: "event", cx: right, cy: plot.y((age + 0.5) * period_s), r: 0.3 * em });
  }
  drawColourBar(plot, picture.range_sigma);
}

function drawColourBar({ svg, box: { right, top, bottom } }, [floor, ceiling]) {
  const em = rem();
  const gradient = draw(svg, "linearGradient", { id: "shades", x1: 0, x2: 0, y1: 1, y2: 0 });
  SHADES.forEach((shade, i) => draw(gradient, "stop", { offset: i / (SHADES.length - 1), "stop-color": `rgb(${shade})` }));
  draw(svg, "rect", { x: right + 0.8 * em, y: top, width: 0.6 * em, height: bottom - top, fill: "url(#shades)" });
  draw(svg, "text", { x: right + 1.8 * em, y: top + 0.6 * em }, +ceiling.toPrecision(3));
  draw(svg, "text", { x: right + 1.8 * em, y: bottom }, signed(floor));
  const transform = `translate(${right + 2.6 * em} ${(top + bottom) / 2}) rotate(-90)`;
  draw(svg, "text", { transform, "text-anchor": "middle" }, "Flux (noise σ)");
}

const timesOf = ({ snr, start_s, step_s, end_s }) => snr.map((_, i) => Math.min(start_s + (i + 0.5) * step_s, end_s));
const rangeOf = ({ start_s, end_s }) => [start_s, Math.max(end_s, start_s + SHORTEST_SPAN_S)];
const isWithin = ([from, to], value) => value >= from && value <= to;

export function timeLabel({ end_s, step_s }) {
  return `Data time${isDated(mjdOf(end_s)) ? ` (${dataTime.scale})` : ""}, in means over ${+step_s.toPrecision(2)} s`;
}

/** Draw the S/N as means over `steps` of a few seconds, and the `faint` pulses one by one. */
export function drawSnr(svg, steps, faint, label) {
  const range = rangeOf(steps);
  const [lows, highs] = [-1, 1].map((side) => steps.snr.map((snr, i) => (snr === null ? null : snr + side * steps.snr_scatter[i])));
  const shown = faint.filter(({ time_s, snr }) => isWithin(range, time_s) && snr !== null);
  const snrRange = extent([0, ...lows, ...highs, ...shown.map(({ snr }) => snr)], 10);
  const plot = axes(svg, { range, time: true, label }, { range: snrRange, label: "S/N of a pulse" });
  shadeDeadTime(plot, steps);
  band(plot, "band", timesOf(steps), lows, highs);
  line(plot, "mean", timesOf(steps), steps.snr);
  for (const { time_s, snr } of shown) draw(svg, "circle", { class: "event", cx: plot.x(time_s), cy: plot.y(snr), r: 0.3 * rem() });
}

export function drawResiduals(svg, steps, glitches_s) {
  const range = rangeOf(steps);
  const plot = axes(svg, { range, time: true, label: timeLabel(steps) }, { range: extent(steps.residual_ms, 0.5), label: "Residual (ms)" });
  shadeDeadTime(plot, steps);
  dots(plot, "dots", timesOf(steps), steps.residual_ms);
  for (const time_s of glitches_s) if (isWithin(range, time_s)) mark(plot, time_s, "spin-up");
}

function shadeDeadTime({ svg, box, x }, { live, start_s, step_s, end_s }) {
  const edge = (i) => x(Math.min(start_s + i * step_s, end_s));
  const d = live.map((share, i) => (share > 0.5 ? "" : `M${edge(i)},${box.top}H${edge(i + 1)}V${box.bottom}H${edge(i)}Z`));
  draw(svg, "path", { class: "dead", d: d.join("") });
}

export function drawEvent(svg, { time_ms, flux, fit, usual }) {
  const plot = axes(
    svg,
    { range: [time_ms[0], time_ms.at(-1)], label: WINDOW_LABEL },
    { range: extent([...flux, ...fit, ...usual], 6), label: "Flux (σ)" },
    { left: 3 },
  );
  band(plot, "usual", time_ms, usual.map((value) => value && 0), usual);
  line(plot, "flux", time_ms, flux);
  line(plot, "fit", time_ms, fit);
}

/** Draw an event among its neighbours, on one scale, spaced to fit the median pulse and any shift of a baseline. */
export function drawStack(svg, { time_ms, stack, baselines, linear_labels }) {
  const middle = (stack.length - 1) / 2;
  const peaks = stack.map((flux, i) => Math.max(...flux.filter((value) => value !== null).map((value) => value - baselines[i]), 0));
  const usual = [...peaks].sort((a, b) => a - b)[middle];
  const apart = Math.max(1.1 * usual, 8) + Math.max(...baselines.map(Math.abs));
  const rows = stack.map((flux, i) => flux.map((value) => (value === null ? null : value + i * apart)));
  const marks = rows.map((_, i) => [i * apart, i > middle ? `+${i - middle}` : signed(i - middle)]);
  const plot = axes(
    svg,
    { range: [time_ms[0], time_ms.at(-1)], label: WINDOW_LABEL },
    { range: extent([0, (rows.length - 0.5) * apart, ...rows.flat()], 1), marks, label: "Rotation" },
    { left: 2.8 },
  );
  rows.forEach((flux, i) => {
    const y = plot.y(i * apart) - 4;
    line(plot, i === middle ? "fit" : "mean", time_ms, flux);
    if (Math.abs(baselines[i]) >= Math.max(PLAIN_SHIFT_SIGMA, PLAIN_SHIFT_OF_PULSE * Math.max(usual, peaks[i]))) {
      band(plot, "offset", time_ms, flux.map((value) => (value === null ? null : i * apart)), flux);
      const words = `baseline ${baselines[i] < 0 ? "fell" : "rose"} ${Math.abs(baselines[i]).toFixed(0)}σ`;
      draw(svg, "text", { class: "note", x: plot.box.left + 4, y }, words);
    }
    if (linear_labels[i]) draw(svg, "text", { x: plot.box.right, y: y - 1.1 * rem(), "text-anchor": "end" }, `${linear_labels[i]} linear`);
    if (flux.every((value) => value === null)) draw(svg, "text", { x: plot.x(0), y, "text-anchor": "middle" }, "missing");
  });
}
