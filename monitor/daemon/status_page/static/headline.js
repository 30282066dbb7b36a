// Fill the first tile with what happened, when, how sure that is, the evidence, and who knows of it.

import { OUTCOMES } from "./alerts.js";
import { drawResiduals, drawSnr, drawStack, timeLabel } from "./figures.js";
import { drawFrequency } from "./frequency.js";
import { sayEmpty } from "./plot.js";
import { $, KINDS, capital, element, list, say, toned, typeset } from "./text.js";

const FACTS = { what: "What", when: "When", sure: "How sure" };

const row = (term, words) => element("div", "", element("dt", "", term), element("dd", "", words));

function showLevel(word, tone, ago) {
  say("#level", word);
  say("#ago", ago);
  toned($("#level-tile"), tone);
}

export function showNoAlert(word, tone, summary) {
  document.body.classList.remove("alerting");
  showLevel(word, tone, "");
  list($("#level-summary"), [summary], (words) => element("p", "", words));
}

/** Show an alert in the first tile. If the reader picks one of the `others`, call `choose` with its id. */
export function showHeadline(alert, others, choose) {
  document.body.classList.add("alerting");
  const ago = alert.state === "open" ? alert.ago && `raised ${alert.ago}` : "stands until acknowledged";
  showLevel(capital(alert.level), alert.level, ago);
  list($("#level-summary"), [alert.facts], (facts) =>
    element("dl", "", ...Object.entries(FACTS).map(([name, term]) => row(term, typeset(facts[name])))),
  );
  list($("#told"), byOutcome(alert.told), ({ word, tone, channels }) => toned(row(word, channels.join(", ")), tone));
  list($("#ack"), [alert.ack], ackOf);
  const buttons = others.map(({ id, level, state }) => ({ id, level, state }));
  list($("#others"), buttons, ({ id, level, state }) => {
    const button = element("button", "", `A ${level} ${state === "open" ? "is open too" : "is not acknowledged"} ›`);
    button.addEventListener("click", () => choose(id));
    return toned(button, level);
  });
}

function byOutcome(receipts) {
  const rows = Object.entries(OUTCOMES).map(([outcome, [word, tone]]) => {
    const channels = receipts.filter((each) => each.outcome === outcome).map(({ channel }) => channel);
    return { word, tone, channels };
  });
  return rows.filter(({ channels }) => channels.length);
}

function ackOf(act) {
  if (act) return element("span", "", element("b", "", `Acknowledged by ${act.who}`), typeset(` at ${act.utc} UTC`), act.note && `: “${act.note}”`);
  const link = Object.assign(element("a", "", "glitch-monitor ack"), { href: "#command" });
  return element("span", "", element("b", "", "Not acknowledged."), " ", link);
}

/** Draw an alert's evidence, unless neither it nor the size of its plot has changed. */
export function showEvidence(alert, evidence) {
  const svg = $("#evidence svg");
  const { width, height } = svg.getBoundingClientRect();
  const wanted = [alert?.id, evidence, width, height];
  if (!alert || svg.drawn?.every((each, i) => each === wanted[i])) return;
  svg.drawn = wanted;
  const title = (words) => say("#evidence h2", words);
  if (evidence?.kind === "stack") {
    title(`${KINDS[evidence.event.kind]}, among its neighbours`);
    drawStack(svg, evidence.event);
  } else if (evidence?.kind === "dips") {
    title("The dips, below the usual pulses");
    drawSnr(svg, evidence.steps, evidence.dips, timeLabel(evidence.steps));
  } else if (evidence?.kind === "residuals") {
    title("Timing residuals: a spin-up bends them down");
    drawResiduals(svg, evidence.steps, [alert.glitch_s]);
  } else if (evidence?.kind === "frequency") {
    title("Spin frequency: a spin-up steps it up");
    drawFrequency(svg, evidence.track, [alert.glitch_s], alert.glitch_s);
  } else {
    title("Evidence");
    sayEmpty(svg, evidence === null ? "The store holds none." : "Fetching it…");
  }
}
