// Asks the daemon how things stand, and shows it.

import { showLatest, showResponses, wordsOf } from "./alerts.js";
import { drawEvent, drawFrequency, drawHour, drawStack, drawWaterfall } from "./figures.js";
import { dataTime, isDated, mjdOf, signed, utc, when } from "./plot.js";
import { $, capital, element, list, percent, say, typeset } from "./text.js";

const NOW_INTERVAL_MS = 500;
const HISTORY_INTERVAL_MS = 2000;
const SPIN_INTERVAL_MS = 5000;
const PATIENCE_MS = 5000;
const KINDS = { full_null: "Null", quasi_null: "Quasi-null", broad: "Broad" };

const NOTHING_STORED = { history: { hour: null, alerts: [], set_aside: "", faults: [], solutions: [] }, track: null, events: [], version: null };

const known = { now: null, heard_s: null, unready: "", opened: null, ...NOTHING_STORED };
const failing = new Set();

const unvetoed = () => known.events.filter((event) => !event.veto);
const counted = () => unvetoed().filter((event) => event.kind !== "broad");

/** The epochs of those that stand. The latest word on each comes first. */
function glitches() {
  const alerts = [...(known.now?.open_alerts ?? []), ...known.history.alerts];
  const latest = alerts.filter((alert, i) => alerts.findIndex(({ id }) => id === alert.id) === i);
  return latest.filter(({ glitch_s, state }) => glitch_s !== null && state !== "retracted").map(({ glitch_s }) => glitch_s);
}

function showTiles(level, tone, ago, summary, state, reason) {
  say("#level", level);
  say("#ago", ago && `raised ${ago}`);
  say("#level-summary", summary);
  say("#state", capital(state));
  say("#reason", reason);
  $("#level-tile").dataset.tone = tone;
  $("#state-tile").dataset.tone = state;
  const mark = known.now?.simulated ? "Simulated: " : "";
  document.title = `${mark}${level} · ${capital(state)} · ${known.now?.pulsar ?? ""} glitch monitor`;
}

function noSpinUp({ glitch_limit: limit, compares_nights }) {
  const nights = compares_nights ? "" : " With no site, it cannot compare nights.";
  if (!limit) return `A spin-up is not tested yet.${nights}`;
  const further = glitches().length ? " further" : "";
  const spacing = known.history.blind_spacing;
  const blind = spacing ? `, unless near a multiple of ${spacing.toExponential(2)}` : "";
  return typeset(`No${further} spin-up of delta nu / nu = ${limit.size.toExponential(0)} or more${blind}, up to ${when(limit.until_s)}.${nights}`);
}

function reasonOf({ reason, sensitivity, self_test }, seeing) {
  const doubt = seeing && self_test?.recovered === false;
  const usual = doubt ? "a null should be seen, but the last self-test was missed" : "a null would be seen";
  return `${capital(reason || usual)}. ${seeing ? sensitivity : ""}`.trim();
}

function drillNote({ is_drill, drill_is_on, real_state }) {
  if (is_drill) return `This is a drill: all below is of simulated data. The real stream is ${real_state}, with no alert.`;
  return drill_is_on ? "A drill is on too, and is not shown. All below is of real data." : "";
}

function showNow() {
  const { now } = known;
  dataTime.scale = now.time_scale;
  const seeing = now.state === "watching" || now.state === "learning";
  const state = [now.state, reasonOf(now, seeing)];
  const [alert] = now.open_alerts;
  if (alert) showTiles(capital(alert.level), alert.level, alert.ago, wordsOf(alert), ...state);
  else if (seeing && now.sensitivity) showTiles("No alert", "none", "", `No unusual flicker. ${noSpinUp(now)}`, ...state);
  else showTiles("No alert", "unknown", "", "A glitch would not be seen now.", ...state);
  showResponses(now.open_alerts, now.simulated);
  showLatest(now.open_alerts, known.history.alerts);

  say("#pulsar", now.pulsar);
  $("#simulated").hidden = !now.simulated;
  say("#drill", drillNote(now));
  $("#drill").hidden = !drillNote(now);
  list($("#mismatches"), now.mismatches, (mismatch) => element("li", "", mismatch));
  const data_s = now.data_time_s ?? known.history.hour?.end_s;
  say("#data-time", data_s === undefined ? "none yet" : `${when(data_s)}${isDated(mjdOf(data_s)) ? "" : " (no date)"}`);
  say("#background", `${now.background_events} event${now.background_events === 1 ? "" : "s"} in ${now.background_live}`);
  // An open alert states its own rate, which is that of its rarest burst when it was last told.
  $("#chance-figure").hidden = !!alert;
  say("#chance", alert ? "" : now.chance_interval ? `At most 1 in ${now.chance_interval}` : "No recent events");
  const test = now.self_test;
  say("#self-test", test ? (test.recovered ? "Passed" : "Missed") : "Not run yet");
  $("#self-test").dataset.tone = test ? (test.recovered ? "none" : "warning") : "unknown";
  say("#about", `glitch-monitor ${now.version} · source: ${now.source}${now.simulated ? " (simulated)" : ""}`);
  showWaterfall();
}

function showWaterfall() {
  drawWaterfall($("#pulses canvas"), $("#pulses svg"), known.now?.waterfall, counted());
}

function showHour() {
  const { hour } = known.history;
  say("#live", hour ? percent(hour.live_share, 1) : "–");
  drawHour($("#snr"), $("#residuals"), hour, counted(), glitches());
}

function showFaults() {
  const { set_aside, faults } = known.history;
  $("#faults").hidden = !(set_aside || faults.length);
  say("#set-aside", set_aside ? `In all: ${set_aside}.` : "Nothing yet.");
  list($("#faults ul"), faults, (fault) => element("li", "", fault));
}

function showSolution() {
  const [solution] = known.history.solutions;
  $("#solution").hidden = !solution;
  say("#solution h2 span", solution?.alert ?? "");
  list($("#solution ul"), solution?.sentences ?? [], (sentence) => element("li", "", typeset(sentence)));
  say("#solution p", solution ? `Its figures and the draft of a telegram are in ${solution.folder}.` : "");
}

function showSpin() {
  const { track } = known;
  const trend = track?.derivative_hz_s ? `, less a trend of ${signed(track.derivative_hz_s.toExponential(3))} Hz/s` : "";
  say("#spin-note", track ? `now ${track.latest_hz.toFixed(8)} Hz ${track.where}${trend}` : "");
  drawFrequency($("#frequency"), track, glitches());
}

function figuresOf({ kind, pulse, snr, ln_bf, flux_ratio }) {
  const figures = Object.entries({ "S/N": snr, "ln B": ln_bf })
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${name} ${signed(value.toFixed(1))}`);
  if (kind === "quasi_null" && flux_ratio > 0) figures.unshift(`${percent(flux_ratio, 0)} of usual`);
  return [...figures, `pulse ${pulse}`].join(" · ");
}

function eventFigure(event) {
  const { kind, time_s, veto, follow_up } = event;
  const caption = element(
    "figcaption",
    "",
    element("p", "", element("b", "", KINDS[kind] ?? kind), element("span", "soft", when(time_s))),
    element("p", "soft", figuresOf(event)),
    element("p", "veto", capital(veto)),
    element("p", follow_up.includes("DISAGREES") ? "veto" : "soft", follow_up),
  );
  const svg = document.createElementNS("http://www.w3.org/2000/svg", "svg");
  const figure = element("figure", "", caption, svg, element("button", "", "Show the pulses around it"));
  figure.addEventListener("click", () => {
    known.opened = event;
    $("#stack").showModal();
    showStack();
  });
  return figure;
}

function showStack() {
  if (!$("#stack").open) return;
  const { kind, time_s, veto } = known.opened;
  const mjd = isDated(mjdOf(time_s)) ? ` · MJD ${mjdOf(time_s).toFixed(7)}` : "";
  say("#stack-title", `${KINDS[kind] ?? kind} at ${when(time_s)}${known.now?.simulated ? " (simulated)" : ""}`);
  say("#stack-note", `${figuresOf(known.opened)}${mjd}${veto && ` · vetoed: ${veto}`}`);
  drawStack($("#stack svg"), known.opened);
}

function showEvents() {
  const vetoed = known.events.filter((event) => event.veto);
  $("#vetoed-title").hidden = !vetoed.length;
  for (const [gallery, events] of [[$("#counted"), unvetoed()], [$("#vetoed"), vetoed]]) {
    gallery.replaceChildren(...events.map(eventFigure));
    gallery.querySelectorAll("svg").forEach((svg, i) => drawEvent(svg, events[i]));
  }
}

const ask = (path) => fetch(path, { signal: AbortSignal.timeout(PATIENCE_MS) });
const askJson = async (name) => (await ask(`page/${name}.json`)).json();

/** What was stored of a drill is never drawn beside real data, nor the other way about. */
async function askStore(name) {
  const { is_drill, ...answer } = await askJson(name);
  return is_drill === known.now?.is_drill ? answer : null;
}

async function updateNow() {
  const before = known.now;
  known.now = await askJson("now");
  known.heard_s = Date.now() / 1e3;
  if (before && before.is_drill !== known.now.is_drill) {
    Object.assign(known, NOTHING_STORED);
    $("#stack").close();
    redraw();
  }
  showNow();
}

async function updateHistory() {
  const ready = await ask("readyz");
  const unready = ready.ok ? "" : (await ready.text()).trim();
  known.unready = unready.startsWith("no data") ? "" : unready; // Silence has its own tile.
  known.history = (await askStore("history")) ?? known.history;
  if (known.history.events_version !== known.version) {
    Object.assign(known, await askStore("events"));
    showEvents();
  }
  showHour();
  showFaults();
  showSolution();
}

async function updateSpin() {
  Object.assign(known, await askStore("spin"));
  showSpin();
}

function showTrouble() {
  const lost = failing.has(updateNow);
  const since = known.heard_s ? ` since ${utc(known.heard_s)} UTC` : "";
  const trouble = lost
    ? `no answer from the monitor${since}`
    : known.unready || (failing.has(updateHistory) ? "the stored results could not be fetched" : "");
  const [last] = known.now?.open_alerts ?? [];
  if (lost) showTiles("Unknown", "unknown", "", last ? `A ${last.level} alert was open when it last answered.` : "", "unreachable", "Trying again.");
  document.body.classList.toggle("lost", lost);
  say("#trouble", trouble && `${typeset(capital(trouble))}. What is shown may be out of date.`);
  $("#trouble").hidden = !trouble;
}

async function repeat(update, interval_ms) {
  for (;;) {
    try {
      await update();
      failing.delete(update);
    } catch (error) {
      if (!failing.has(update)) console.error(error);
      failing.add(update);
    }
    showTrouble();
    await new Promise((resolve) => setTimeout(resolve, interval_ms));
  }
}

function redraw() {
  showWaterfall();
  showHour();
  showFaults();
  showSolution();
  showSpin();
  showEvents();
  showStack();
}

new ResizeObserver(() => requestAnimationFrame(redraw)).observe($("header"));
await updateNow().catch(() => {}); // The others must know whether it is a drill.
repeat(updateNow, NOW_INTERVAL_MS);
repeat(updateHistory, HISTORY_INTERVAL_MS);
repeat(updateSpin, SPIN_INTERVAL_MS);
