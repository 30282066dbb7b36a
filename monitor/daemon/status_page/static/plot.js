// Draw axes and paths in SVG. A value of null is a gap.

export const DAY_S = 86400;
const UNIX_EPOCH_MJD = 40587;
const FIRST_DATE_MJD = 30000;
const TIME_STEPS_S = [10, 30, 60, 120, 300, 600, 900, 1200, 1800, 3600, 7200, 10800, 21600, 43200];

export const rem = () => parseFloat(getComputedStyle(document.documentElement).fontSize);
export const signed = (text) => String(text).replace("-", "−");
export const utc = (time_s) => new Date(Math.round(time_s) * 1e3).toISOString().slice(0, 19).replace("T", " ");
export const mjdOf = (time_s) => UNIX_EPOCH_MJD + time_s / DAY_S;
export const unixOf = (mjd) => (mjd - UNIX_EPOCH_MJD) * DAY_S;
/** Return whether an MJD is a real date. Data that has no date starts at MJD 0. */
export const isDated = (mjd) => mjd > FIRST_DATE_MJD;
/** The data's times are UTC, or TDB if they are barycentric. The daemon says which. */
export const dataTime = { scale: "UTC" };
export const when = (time_s) =>
  isDated(mjdOf(time_s)) ? `${utc(time_s)} ${dataTime.scale}` : `${Math.round(mjdOf(time_s) * DAY_S).toLocaleString("en")} s`;

export function draw(parent, tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return parent.appendChild(node);
}

export function sayEmpty(svg, text) {
  svg.replaceChildren();
  draw(svg, "text", { x: "50%", y: "50%", "text-anchor": "middle" }, text);
}

/** Draw a glitch's dashed line, with its label on whichever side has room. */
export function mark({ svg, box, x }, at, label) {
  const group = draw(svg, "g", { class: "mark", "data-tone": "glitch" });
  draw(group, "line", { x1: x(at), x2: x(at), y1: box.top, y2: box.bottom });
  const side = x(at) - box.left > 0.8 * (box.right - x(at)) ? -1 : 1;
  draw(group, "text", { x: x(at) + side * 0.5 * rem(), y: (box.top + box.bottom) / 2, "text-anchor": side < 0 ? "end" : "start" }, label);
}

/** Return the range of some values, with a margin, and no narrower than `least`. */
export function extent(values, least) {
  const known = values.filter((value) => value !== null);
  const [low, high] = known.length ? [Math.min(...known), Math.max(...known)] : [0, 0];
  const margin = Math.max(0.06 * (high - low), (least - (high - low)) / 2);
  return [low - margin, high + margin];
}

const clock = (time_s, step_s) => (isDated(mjdOf(time_s)) ? utc(time_s).slice(11, step_s < 60 ? 19 : 16) : when(time_s));

function ticks({ range: [from, to], time, marks }, most) {
  if (marks) return marks;
  const [low, high] = [Math.min(from, to), Math.max(from, to)];
  const rough = (high - low) / Math.max(most, 2);
  const steps = [1, 2, 5, 10].map((digit) => digit * 10 ** Math.floor(Math.log10(rough)));
  const step = [...(time ? TIME_STEPS_S : []), ...steps].find((each) => each >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => {
    const value = (first + i) * step;
    return [value, time ? clock(value, step) : signed(+value.toPrecision(10))];
  });
}

/** Clear an SVG and draw its axes, each given as {range, label, time, marks, tick_rem}. Margins are in rem. */
export function axes(svg, across, up, { top = 0.4, right = 0.3, left = 3.4, grid = true } = {}) {
  svg.replaceChildren();
  const em = rem();
  const size = svg.getBoundingClientRect();
  const box = {
    left: left * em,
    right: size.width - right * em,
    top: top * em,
    bottom: size.height - (across.label ? 2.4 : 1.4) * em,
  };
  const scale = ([from, to], start, end) => (value) => start + ((value - from) / (to - from)) * (end - start);
  const x = scale(across.range, box.left, box.right);
  const y = scale(up.range, box.bottom, box.top);
  const centred = { "text-anchor": "middle" };

  for (const [value, text] of ticks(up, (box.bottom - box.top) / (1.5 * em))) {
    if (grid) draw(svg, "line", { class: "grid", x1: box.left, x2: box.right, y1: y(value), y2: y(value) });
    draw(svg, "text", { x: box.left - 0.4 * em, y: y(value) + 0.28 * em, "text-anchor": "end" }, text);
  }
  for (const [value, text] of ticks(across, (box.right - box.left) / ((across.tick_rem ?? (across.time ? 4.5 : 2.6)) * em))) {
    draw(svg, "line", { class: "axis", x1: x(value), x2: x(value), y1: box.bottom, y2: box.bottom + 0.25 * em });
    const overhangs = x(value) + 0.25 * em * String(text).length > size.width + 0.5 * em;
    if (!overhangs) draw(svg, "text", { x: x(value), y: box.bottom + 1.1 * em, ...centred }, text);
  }
  draw(svg, "line", { class: "axis", x1: box.left, x2: box.right, y1: box.bottom, y2: box.bottom });
  draw(svg, "text", { x: (box.left + box.right) / 2, y: box.bottom + 2.15 * em, ...centred }, across.label);
  const turned = `translate(${0.7 * em} ${(box.top + box.bottom) / 2}) rotate(-90)`;
  draw(svg, "text", { transform: turned, ...centred }, up.label);
  return { svg, box, x, y };
}

/** Return the points of each unbroken stretch of a series. */
function stretches({ x, y }, xs, ys) {
  const found = [[]];
  ys.forEach((value, i) => {
    if (value === null) found.push([]);
    else found.at(-1).push(`${x(xs[i]).toFixed(1)},${y(value).toFixed(1)}`);
  });
  return found.filter((points) => points.length);
}

export function line(plot, name, xs, ys) {
  const d = stretches(plot, xs, ys).map((points) => `M${points.join("L")}h0`);
  draw(plot.svg, "path", { class: name, d: d.join("") });
}

/** Draw error bars, which are cut off at the edges of the plot. */
export function bars({ svg, box, x, y }, name, xs, ys, errors) {
  const within = (value) => Math.min(Math.max(y(value), box.top), box.bottom).toFixed(1);
  const d = ys.map((value, i) => (value === null ? "" : `M${x(xs[i]).toFixed(1)},${within(value - errors[i])}V${within(value + errors[i])}`));
  draw(svg, "path", { class: name, d: d.join("") });
}

export function dots(plot, name, xs, ys) {
  const d = stretches(plot, xs, ys).flat().map((point) => `M${point}h0`);
  draw(plot.svg, "path", { class: name, d: d.join("") });
}

/** Shade the area between two series, which must have their gaps in the same places. */
export function band(plot, name, xs, lows, highs) {
  const below = stretches(plot, xs, lows);
  const d = stretches(plot, xs, highs).map((points, i) => `M${[...points, ...below[i].reverse()].join("L")}Z`);
  draw(plot.svg, "path", { class: name, d: d.join("") });
}
