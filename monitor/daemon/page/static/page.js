// Asks the daemon how things stand, and shows it. Text goes in by textContent alone.

import { drawEvent, drawFrequency, drawHour, drawWaterfall } from "./figures.js";
import { signed, utc } from "./plot.js";

const NOW_INTERVAL_MS = 500;
const HISTORY_INTERVAL_MS = 2000;
const SPIN_INTERVAL_MS = 5000;
const PATIENCE_MS = 5000;
const KINDS = { full_null: "Null", quasi_null: "Quasi-null", broad: "Broad" };

const known = { now: null, heard_s: null, unready: "", history: { hour: null, alerts: [] }, track: null, events: [], version: null };
const failing = new Set();

const $ = (selector) => document.querySelector(selector);
const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
const percent = (share, digits) => `${(100 * share).toFixed(digits)}%`;
/** An alert is worded in ASCII, for pagers. The word joiners keep its numbers and dates whole. */
const typeset = (summary) =>
  summary.replace("delta nu / nu", "Δν/ν").replaceAll("+/- ", "±\u00a0").replace(/-(?=\d)/g, "-\u2060");
const unvetoed = () => known.events.filter((event) => !event.veto);
const counted = () => unvetoed().filter((event) => event.kind !== "broad");

/** The epochs of those that stand. The latest word on each comes first. */
function glitches() {
  const alerts = [...(known.now?.open_alerts ?? []), ...known.history.alerts];
  const latest = alerts.filter((alert, i) => alerts.findIndex(({ id }) => id === alert.id) === i);
  return latest.filter(({ glitch_s, state }) => glitch_s !== null && state !== "retracted").map(({ glitch_s }) => glitch_s);
}

/** Unchanged text is left alone, so that it can be selected and is not read aloud again. */
function say(selector, text) {
  if ($(selector).textContent !== text) $(selector).textContent = text;
}

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

function showTiles(level, tone, summary, state, reason) {
  say("#level", level);
  say("#level-summary", summary);
  say("#state", capital(state));
  say("#reason", reason);
  $("#level-tile").dataset.tone = tone;
  $("#state-tile").dataset.tone = state;
  document.title = `${level} · ${capital(state)} · ${known.now?.pulsar ?? ""} glitch monitor`;
}

function noSpinUp({ glitch_limit: limit, compares_nights }) {
  const nights = compares_nights ? "" : " With no site, it cannot compare nights.";
  if (!limit) return `A spin-up is not tested yet.${nights}`;
  return typeset(`No spin-up of delta nu / nu = ${limit.size.toExponential(0)} or more, up to ${utc(limit.until_s)} UTC.${nights}`);
}

function showNow() {
  const { now } = known;
  const seeing = now.state === "watching" || now.state === "learning";
  const reason = `${capital(now.reason || "a null would be seen")}. ${seeing ? now.sensitivity : ""}`.trim();
  const [alert] = now.open_alerts;
  if (alert) showTiles(capital(now.level), now.level, typeset(alert.summary), now.state, reason);
  else if (seeing) showTiles("No alert", "none", `No unusual flicker. ${noSpinUp(now)}`, now.state, reason);
  else showTiles("No alert", "unknown", "A glitch would not be seen now.", now.state, reason);

  say("#pulsar", now.pulsar);
  $("#simulated").hidden = !now.simulated;
  const data_s = now.data_time_s ?? known.history.hour?.end_s;
  say("#data-time", data_s === undefined ? "none yet" : `${utc(data_s)} UTC`);
  say("#background", `${now.background_events} event${now.background_events === 1 ? "" : "s"} in ${now.background_live}`);
  say("#chance", now.chance_interval ? `Under 1 in ${now.chance_interval}` : "No recent events");
  const test = now.self_test;
  say("#self-test", test ? (test.recovered ? "Passed" : "Missed the last one") : "Not run yet");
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

function showSpin() {
  const { track } = known;
  const trend = track?.derivative_hz_s ? `, less a trend of ${signed(track.derivative_hz_s.toExponential(3))} Hz/s` : "";
  say("#spin-note", track ? `now ${track.latest_hz.toFixed(8)} Hz ${track.where}${trend}` : "");
  drawFrequency($("#frequency"), track, glitches());
}

function alertItem({ level, state, time_s, summary }) {
  const tag = element("span", "tag", capital(state === "open" ? level : `${level} ${state}`));
  tag.dataset.tone = state === "open" ? level : state;
  return element("li", "", element("p", "", tag, element("span", "soft", `${utc(time_s)} UTC`)), element("p", "", typeset(summary)));
}

function eventFigure({ kind, time_s, pulse, snr, ln_bf, flux_ratio, veto, follow_up }) {
  const figures = Object.entries({ "S/N": snr, "ln B": ln_bf })
    .filter(([, value]) => value !== null)
    .map(([name, value]) => `${name} ${signed(value.toFixed(1))}`);
  if (kind === "quasi_null" && flux_ratio > 0) figures.unshift(`${percent(flux_ratio, 0)} of usual`);
  const caption = element(
    "figcaption",
    "",
    element("p", "", element("b", "", KINDS[kind] ?? kind), element("span", "soft", `${utc(time_s)} UTC`)),
    element("p", "soft", [...figures, `pulse ${pulse}`].join(" · ")),
    element("p", "veto", capital(veto)),
    element("p", follow_up.includes("DISAGREES") ? "veto" : "soft", follow_up),
  );
  return element("figure", "", caption, document.createElementNS("http://www.w3.org/2000/svg", "svg"));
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

async function updateNow() {
  known.now = await askJson("now");
  known.heard_s = Date.now() / 1e3;
  showNow();
}

async function updateHistory() {
  const ready = await ask("readyz");
  const unready = ready.ok ? "" : (await ready.text()).trim();
  known.unready = unready.startsWith("no data") ? "" : unready; // Silence has its own tile.
  const shown = JSON.stringify(known.history.alerts);
  known.history = await askJson("history");
  const { alerts, events_version } = known.history;
  if (JSON.stringify(alerts) !== shown) $("#alerts ol").replaceChildren(...alerts.map(alertItem));
  if (events_version !== known.version) {
    Object.assign(known, await askJson("events"));
    showEvents();
  }
  showHour();
}

async function updateSpin() {
  Object.assign(known, await askJson("spin"));
  showSpin();
}

function showTrouble() {
  const lost = failing.has(updateNow);
  const since = known.heard_s ? ` since ${utc(known.heard_s)} UTC` : "";
  const trouble = lost
    ? `no answer from the monitor${since}`
    : known.unready || (failing.has(updateHistory) ? "the stored results could not be fetched" : "");
  if (lost) showTiles("Unknown", "unknown", "", "unreachable", "Trying again.");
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
  showSpin();
  showEvents();
}

new ResizeObserver(() => requestAnimationFrame(redraw)).observe($("header"));
repeat(updateNow, NOW_INTERVAL_MS);
repeat(updateHistory, HISTORY_INTERVAL_MS);
repeat(updateSpin, SPIN_INTERVAL_MS);
