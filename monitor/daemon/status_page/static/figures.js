// The page's figures: the waterfall, the last hour, the spin frequency, and one event, alone and among its neighbours.

import { DAY_S, dataTime, axes, band, dots, draw, extent, isDated, line, mjdOf, rem, signed } from "./plot.js";

const SHORTEST_SPAN_S = 120;
const SHADES = [[9, 14, 32], [24, 44, 96], [36, 104, 178], [92, 190, 216], [255, 244, 200]];
const NO_DATA = [90, 98, 114];
const WINDOW_LABEL = "Time in window (ms)";

function colour(fraction) {
  const place = fraction * (SHADES.length - 1);
  const i = Math.min(Math.floor(place), SHADES.length - 2);
  return SHADES[i].map((low, channel) => Math.round(low + (place - i) * (SHADES[i + 1][channel] - low)));
}
const PALETTE = Array.from({ length: 256 }, (_, byte) => [...(byte ? colour((byte - 1) / 254) : NO_DATA), 255]);

function sayEmpty(svg, text) {
  svg.replaceChildren();
  draw(svg, "text", { x: "50%", y: "50%", "text-anchor": "middle" }, text);
}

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

export function drawHour(snrSvg, residualSvg, hour, events, glitches_s) {
  if (!hour) return [snrSvg, residualSvg].forEach((svg) => sayEmpty(svg, "Nothing has been measured yet."));
  const times = hour.snr.map((_, i) => Math.min(hour.start_s + (i + 0.5) * hour.step_s, hour.end_s));
  const range = [hour.start_s, Math.max(hour.end_s, hour.start_s + SHORTEST_SPAN_S)];
  const within = (time_s) => time_s >= range[0] && time_s <= range[1];
  const [lows, highs] = [-1, 1].map((side) => hour.snr.map((snr, i) => (snr === null ? null : snr + side * hour.snr_scatter[i])));
  const shown = events.filter((event) => within(event.time_s) && event.snr !== null);

  const snrRange = extent([0, ...lows, ...highs, ...shown.map((event) => event.snr)], 10);
  const snr = axes(snrSvg, { range, time: true }, { range: snrRange, label: "S/N of a pulse" });
  shadeDeadTime(snr, hour);
  band(snr, "band", times, lows, highs);
  line(snr, "mean", times, hour.snr);
  for (const event of shown) {
    draw(snrSvg, "circle", { class: "event", cx: snr.x(event.time_s), cy: snr.y(event.snr), r: 0.3 * rem() });
  }

  const residuals = axes(
    residualSvg,
    { range, time: true, label: `Data time${isDated(mjdOf(hour.end_s)) ? ` (${dataTime.scale})` : ""}, in means over ${+hour.step_s.toPrecision(2)} s` },
    { range: extent(hour.residual_ms, 0.5), label: "Residual (ms)" },
  );
  shadeDeadTime(residuals, hour);
  dots(residuals, "dots", times, hour.residual_ms);
  for (const time_s of glitches_s.filter(within)) markGlitch(residuals, time_s, "spin-up");
}

export function drawFrequency(svg, track, glitches_s) {
  if (!track) return sayEmpty(svg, "No TOA has been made yet.");
  const range = extent(track.mjd, SHORTEST_SPAN_S / DAY_S);
  const dated = isDated(range[1]);
  const plot = axes(svg, { range, label: dated ? "MJD" : "Days into the data", tick_rem: 7 }, { range: extent(track.change_ppm, 0.1), label: "Δν/ν (10⁻⁶)" });
  dots(plot, "dots", track.mjd, track.change_ppm);
  for (const mjd of glitches_s.map(mjdOf)) {
    if (mjd >= range[0] && mjd <= range[1]) markGlitch(plot, mjd, dated ? `spin-up, MJD ${mjd.toFixed(4)}` : "spin-up");
  }
}

function shadeDeadTime({ svg, box, x }, { live, start_s, step_s, end_s }) {
  const edge = (i) => x(Math.min(start_s + i * step_s, end_s));
  const d = live.map((share, i) => (share > 0.5 ? "" : `M${edge(i)},${box.top}H${edge(i + 1)}V${box.bottom}H${edge(i)}Z`));
  draw(svg, "path", { class: "dead", d: d.join("") });
}

function markGlitch({ svg, box, x }, time, label) {
  const mark = draw(svg, "g", { class: "mark", "data-tone": "glitch" });
  draw(mark, "line", { x1: x(time), x2: x(time), y1: box.top, y2: box.bottom });
  draw(mark, "text", { x: x(time) - 0.4 * rem(), y: (box.top + box.bottom) / 2, "text-anchor": "end" }, label);
}

export function drawEvent(svg, { time_ms, flux, fit, usual }) {
  const plot = axes(
    svg,
    { range: [time_ms[0], time_ms.at(-1)], label: WINDOW_LABEL },
    { range: extent([...flux, ...fit, ...usual], 6), label: "Flux (σ)" },
    { left: 2.6 },
  );
  band(plot, "usual", time_ms, usual.map((value) => value && 0), usual);
  line(plot, "flux", time_ms, flux);
  line(plot, "fit", time_ms, fit);
}

/** All on one scale, and as far apart as the median one is high. */
export function drawStack(svg, { time_ms, stack }) {
  const middle = (stack.length - 1) / 2;
  const peaks = stack.map((flux) => Math.max(...flux.filter((value) => value !== null), 0)).sort((a, b) => a - b);
  const apart = Math.max(1.1 * peaks[middle], 8);
  const rows = stack.map((flux, i) => flux.map((value) => (value === null ? null : value + i * apart)));
  const marks = rows.map((_, i) => [i * apart, i > middle ? `+${i - middle}` : signed(i - middle)]);
  const plot = axes(
    svg,
    { range: [time_ms[0], time_ms.at(-1)], label: WINDOW_LABEL },
    { range: extent([0, (rows.length - 0.5) * apart, ...rows.flat()], 1), marks, label: "Rotations after the event" },
    { left: 2.8 },
  );
  rows.forEach((flux, i) => {
    line(plot, i === middle ? "fit" : "mean", time_ms, flux);
    if (flux.every((value) => value === null)) draw(svg, "text", { x: plot.x(0), y: plot.y(i * apart) - 4, "text-anchor": "middle" }, "missing");
  });
}
