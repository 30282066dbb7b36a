// Draw the spin frequency against time. Each TOA is a point, and no line joins two of them.

import { DAY_S, axes, bars, dataTime, dots, draw, extent, isDated, mark, mjdOf, rem, sayEmpty, unixOf, utc } from "./plot.js";

const SHORTEST_SPAN_S = 300;
// Two points belong to different visits if the gap exceeds both this time and this multiple of the usual gap.
const VISIT_GAP_S = 1800;
const VISIT_GAP_OVER_USUAL = 10;
const LEAST_VISIT_REM = 4.5;
const FULL_LABEL_REM = 10;
// This fraction of a visit's panel is left blank on each side.
const MARGIN = 0.12;
const MOST_LARGE_POINTS = 150;
const LEAST_RANGE_PPM = 0.1;

const median = (values) => [...values].sort((a, b) => a - b)[Math.floor((values.length - 1) / 2)];

/** Return the first and the last time of each visit. */
function visitsOf(times_s) {
  const steps_s = times_s.slice(1).map((time_s, i) => time_s - times_s[i]);
  const gap_s = Math.max(VISIT_GAP_S, VISIT_GAP_OVER_USUAL * median(steps_s));
  const visits = [];
  for (const time_s of times_s) {
    if (visits.length && time_s - visits.at(-1)[1] <= gap_s) visits.at(-1)[1] = time_s;
    else visits.push([time_s, time_s]);
  }
  return visits;
}

/** Return an axis that gives each visit a panel. On a true time axis, a visit of twenty minutes would be one blot. */
function panelledAxis(visits, panel_rem) {
  const place = (time_s) => {
    const i = visits.findIndex(([, last_s]) => time_s <= last_s);
    const [first_s, last_s] = visits[i];
    if (time_s < first_s) return i;
    const share = 0.5 + (time_s - (first_s + last_s) / 2) / Math.max(last_s - first_s, SHORTEST_SPAN_S);
    return i + MARGIN + (1 - 2 * MARGIN) * share;
  };
  const marks = visits.map(([first_s, last_s], i) => {
    const day = new Date(first_s * 1e3).toLocaleDateString("en-GB", { day: "numeric", month: "short", timeZone: "UTC" });
    const hours = [...new Set([first_s, last_s].map((time_s) => utc(time_s).slice(11, 16)))].join("–");
    return [i + 0.5, panel_rem < FULL_LABEL_REM ? day : `${day}, ${hours}`];
  });
  return { range: [0, visits.length], marks, label: `Visits (${dataTime.scale}), with the gaps cut out`, place, panels: visits.length };
}

function trueAxis(times_s) {
  const range = extent(times_s, SHORTEST_SPAN_S);
  if (!isDated(mjdOf(range[1]))) return { range: range.map(mjdOf), label: "Days into the data", tick_rem: 7, place: mjdOf };
  if (range[1] - range[0] > DAY_S) return { range: range.map(mjdOf), label: "MJD", tick_rem: 7, place: mjdOf };
  return { range, time: true, label: `Data time (${dataTime.scale}), from ${utc(times_s[0]).slice(0, 10)}`, place: (time_s) => time_s };
}

/** Draw the frequency track. With `around_s`, draw only as many visits around that time as there is room for. */
export function drawFrequency(svg, track, glitches_s, around_s) {
  if (!track) return sayEmpty(svg, "No TOA has been made yet.");
  const width_rem = svg.getBoundingClientRect().width / rem() - 4;
  const room = Math.max(Math.floor(width_rem / LEAST_VISIT_REM), 2);
  let points = track.mjd.map((mjd, i) => ({ time_s: unixOf(mjd), change: track.change_ppm[i], error: track.error_ppm[i] }));
  points.sort((a, b) => a.time_s - b.time_s);
  let visits = visitsOf(points.map(({ time_s }) => time_s));
  if (around_s !== undefined) {
    const before = visits.filter(([first_s]) => first_s < around_s).length;
    visits = visits.slice(0, Math.max(before + Math.floor(room / 2), room)).slice(-room);
    points = points.filter(({ time_s }) => time_s >= visits[0][0] && time_s <= visits.at(-1)[1]);
  }
  const [times_s, changes, errors] = ["time_s", "change", "error"].map((name) => points.map((point) => point[name]));
  const dated = isDated(mjdOf(times_s[0]));
  const across = dated && visits.length > 1 && visits.length <= room ? panelledAxis(visits, width_rem / visits.length) : trueAxis(times_s);
  const least = Math.max(LEAST_RANGE_PPM, 4 * median(errors));
  const plot = axes(svg, across, { range: extent(changes, least), label: "Δν/ν (10⁻⁶)" }, { left: 3.8 });
  for (let i = 1; i < across.panels; i++) {
    draw(svg, "rect", { class: "dead", x: plot.x(i) - 3, width: 6, y: plot.box.top, height: plot.box.bottom - plot.box.top });
  }
  const places = times_s.map(across.place);
  bars(plot, "errors", places, changes, errors);
  dots(plot, points.length > MOST_LARGE_POINTS ? "dots" : "dots large", places, changes);
  for (const time_s of glitches_s.filter((each) => each >= times_s[0] && each <= times_s.at(-1))) {
    mark(plot, across.place(time_s), dated && around_s === undefined && width_rem > 40 ? `spin-up, MJD ${mjdOf(time_s).toFixed(4)}` : "spin-up");
  }
}
