// Ask the daemon how things stand, and show its answers.

import { showActs, showCaptures, showLatest, showResponse, showUndelivered } from "./alerts.js";
import { drawEvent, drawResiduals, drawSnr, drawStack, drawWaterfall } from "./figures.js";
import { drawFrequency } from "./frequency.js";
import { showEvidence, showHeadline, showNoAlert } from "./headline.js";
import { showMembers } from "./members.js";
import { dataTime, isDated, mjdOf, sayEmpty, signed, utc, when } from "./plot.js";
import { $, KINDS, capital, element, list, percent, say, toned, typeset } from "./text.js";

const NOW_INTERVAL_MS = 500;
const HISTORY_INTERVAL_MS = 2000;
const EVIDENCE_INTERVAL_MS = 1000;
const SPIN_INTERVAL_MS = 5000;
const PATIENCE_MS = 5000;

const NOTHING_STORED = {
  history: { hour: null, coverage: null, alerts: [], set_aside: "", faults: [], solutions: [] },
  track: null,
  evidence: {},
  events: [],
  version: null,
};

const known = { now: null, heard_s: null, unready: "", opened: null, chosen: null, ...NOTHING_STORED };
const failing = new Set();

const unvetoed = () => known.events.filter((event) => !event.veto);
const counted = () => unvetoed().filter((event) => event.kind !== "broad");

/** Return the epoch of each glitch that is not retracted, by the latest record of its alert. */
function glitches() {
  const alerts = [...(known.now?.headline ?? []), ...known.history.alerts];
  const latest = alerts.filter((alert, i) => alerts.findIndex(({ id }) => id === alert.id) === i);
  return latest.filter(({ glitch_s, state }) => glitch_s !== null && state !== "retracted").map(({ glitch_s }) => glitch_s);
}

/** Return the alert for the headline, which is the highest unless the reader has chosen another. */
function leadingAlert() {
  const alerts = known.now?.headline ?? [];
  return alerts.find(({ id }) => id === known.chosen) ?? alerts[0];
}

function choose(id) {
  known.chosen = id;
  showNow();
}

function showState(level, state, reason) {
  say("#state", capital(state));
  say("#state-tag", capital(state));
  say("#reason", reason);
  toned($("#state-tile"), state);
  toned($("#state-tag"), state);
  const mark = known.now?.simulated ? "Simulated: " : "";
  document.title = `${mark}${capital(level)} · ${capital(state)} · ${known.now?.pulsar ?? ""} glitch monitor`;
}

function noSpinUp({ glitch_limit: limit, compares_nights }) {
  const nights = compares_nights ? "" : " With no site, it cannot compare nights.";
  if (!limit) return `A spin-up is not tested yet.${nights}`;
  const further = glitches().length ? " further" : "";
  const spacing = known.history.blind_spacing;
  const blind = spacing ? `, unless near a multiple of ${spacing.toExponential(2)}` : "";
  return typeset(`No${further} spin-up of delta nu / nu = ${limit.size.toExponential(0)} or more${blind}, up to ${when(limit.until_s)}.${nights}`);
}

function hasSetNote({ pulsar, is_rejecting }) {
  const { is_up, next_rising_s } = known.history.coverage ?? {};
  if (is_up !== false || is_rejecting) return "";
  return next_rising_s ? `${pulsar} has set, and rises at ${utc(next_rising_s).slice(0, 16)} UTC.` : `${pulsar} never rises at this site.`;
}

function reasonOf(now, seeing) {
  const doubt = seeing && now.self_test?.recovered === false;
  const usual = doubt ? "a null should be seen, but the last self-test was missed" : "a null would be seen";
  return `${capital(now.reason || usual)}. ${seeing ? now.sensitivity : hasSetNote(now)}`.trim();
}

function drillNote({ is_drill, drill_is_on, real_state }) {
  if (is_drill) return `This is a drill, with simulated data. The real stream is ${real_state}, with no alert.`;
  return drill_is_on ? "A drill is on too. All below is of real data." : "";
}

function showNow() {
  const { now } = known;
  dataTime.scale = now.time_scale;
  const seeing = now.state === "watching" || now.state === "learning";
  const alert = leadingAlert();
  showState(now.headline[0]?.level ?? "No alert", now.is_rejecting ? "rejecting" : now.state, reasonOf(now, seeing));
  if (alert) showHeadline(alert, now.headline.filter((other) => other !== alert), choose);
  else if (seeing && now.sensitivity) showNoAlert("No alert", "none", `No unusual flicker. ${noSpinUp(now)}`);
  else showNoAlert("No alert", "unknown", "A glitch would not be seen now.");
  showResponse(alert, now.simulated);
  showUndelivered(now.undelivered);
  showLatest(now.open_alerts, known.history.alerts, now.undelivered.alerts);
  showMembers(now.network);
  showActs(now.acts);
  showCaptures(now.captures, now.capture_notes);

  say("#pulsar", now.pulsar);
  $("#simulated").hidden = !now.simulated;
  say("#drill", drillNote(now));
  $("#drill").hidden = !drillNote(now);
  list($("#mismatches"), [now.rejections, ...now.mismatches].filter(Boolean), (mismatch) => element("li", "", mismatch));
  const data_s = now.data_time_s ?? known.history.hour?.end_s;
  say("#data-time", data_s === undefined ? "none yet" : `${when(data_s)}${isDated(mjdOf(data_s)) ? "" : " (no date)"}`);
  say("#background", `${now.background_events} event${now.background_events === 1 ? "" : "s"} in ${now.background_live}`);
  // An open alert states its own rate, which is that of its rarest burst as of its last record.
  $("#chance-figure").hidden = !!alert;
  say("#chance", alert ? "" : now.chance_interval ? `At most 1 in ${now.chance_interval}` : "No recent events");
  const test = now.self_test;
  say("#self-test", test ? (test.recovered ? "Passed" : "Missed") : "Not run yet");
  $("#self-test").dataset.tone = test ? (test.recovered ? "none" : "warning") : "unknown";
  say("#about", `glitch-monitor ${now.version} · source: ${now.source}${now.simulated ? " (simulated)" : ""}`);
  showWaterfall();
  showEvidence(alert, known.evidence[alert?.id]);
}

function showWaterfall() {
  if (known.now?.network) return;
  drawWaterfall($("#pulses canvas"), $("#pulses svg"), known.now?.waterfall, counted());
}

function showHour() {
  const { hour } = known.history;
  if (!hour) return ["#snr", "#residuals"].forEach((svg) => sayEmpty($(svg), "Nothing has been measured yet."));
  drawSnr($("#snr"), hour, counted());
  drawResiduals($("#residuals"), hour, glitches());
}

function watchedShare({ watched_hours, watched_up_hours, up_hours, all_hours }) {
  const share = (part, whole) => percent(Math.min(part / whole, 1), part && part < 0.1 * whole ? 1 : 0);
  const ofAll = `${share(watched_hours, all_hours)} of all time`;
  return up_hours ? `${ofAll}, ${share(watched_up_hours, up_hours)} while up` : ofAll;
}

function showCoverage() {
  const { coverage } = known.history;
  $("#coverage").hidden = !coverage;
  // Before there is a chance to quote, the span is less than a day, and its share would flatter.
  say("#watched", coverage?.catch_chance == null ? "Known after a day" : watchedShare(coverage));
  if (!coverage) return;
  say("#coverage p", typeset(coverage.sentences.join(" ")));
  $("#coverage .key.up").hidden = !coverage.up_hours;
  for (const name of ["up", "watched"]) {
    $(`#coverage .bar .${name}`).style.width = percent(coverage[`${name}_hours`] / coverage.all_hours || 0, 2);
  }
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
  const { kind, time_s, veto, follow_up, linear_words, witnesses } = event;
  const caption = element(
    "figcaption",
    "",
    element("p", "", element("b", "", KINDS[kind] ?? kind), element("span", "soft", when(time_s))),
    element("p", "soft", figuresOf(event)),
    element("p", "soft", linear_words),
    element("p", "witnesses", witnesses),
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
  const { kind, time_s, veto, linear_words } = known.opened;
  const mjd = isDated(mjdOf(time_s)) ? ` · MJD ${mjdOf(time_s).toFixed(7)}` : "";
  say("#stack-title", `${KINDS[kind] ?? kind} at ${when(time_s)}${known.now?.simulated ? " (simulated)" : ""}`);
  say("#stack-note", `${figuresOf(known.opened)}${mjd}${veto && ` · vetoed: ${veto}`}${linear_words && ` · ${linear_words}`}`);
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

/** Fetch stored results. A drill's are never drawn beside real data, nor real ones beside a drill. */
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
  // A new alert, or a rise in level, takes the headline back from one that the reader chose.
  const levels = (now) => now?.headline.map(({ id, level }) => id + level).join();
  if (levels(before) !== levels(known.now)) known.chosen = null;
  showNow();
}

async function updateHistory() {
  const ready = await ask("readyz");
  const unready = ready.ok ? "" : (await ready.text()).trim();
  known.unready = /^the (loop|store) /.test(unready) ? unready : ""; // Silence has its own tile.
  known.history = (await askStore("history")) ?? known.history;
  if (known.history.events_version !== known.version) {
    Object.assign(known, await askStore("events"));
    showEvents();
  }
  showHour();
  showCoverage();
  showFaults();
  showSolution();
}

async function updateEvidence() {
  if (known.now?.headline.length) Object.assign(known, await askStore("evidence"));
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
  if (lost) {
    const [last] = known.now?.headline ?? [];
    showNoAlert("Unknown", "unknown", last ? `A ${last.level} alert stood when it last answered.` : "");
    showState("Unknown", "unreachable", "Trying again.");
  }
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
  showCoverage();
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
repeat(updateEvidence, EVIDENCE_INTERVAL_MS);
repeat(updateSpin, SPIN_INTERVAL_MS);
