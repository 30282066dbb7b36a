// The open alerts, with what to do about them, and the list of the latest.

import { when } from "./plot.js";
import { $, capital, element, list, say, toned, typeset } from "./text.js";

const OUTCOMES = {
  told: ["Told", "none"],
  sending: ["Sending", "learning"],
  partly: ["Not all told", "warning"],
  failed: ["Not told", "warning"],
  spared: ["Not sent", "unknown"],
};

/** They are renewed only when there is news enough to tell, so the plots may show more. */
export const wordsOf = ({ summary, as_of_s }) => typeset(`${summary} (As of ${when(as_of_s)}.)`);

/** The highest has its words in the tile above, and its advice covers that of a lower one. */
export function showResponses(alerts, simulated) {
  const parent = $("#responses");
  list(parent, alerts.map(({ id }) => id), newResponse);
  alerts.forEach((alert, i) => {
    const { level, ago, advice, told, message } = alert;
    const card = toned(parent.children[i], level);
    $(".also", card).hidden = !i;
    $(".advice", card).hidden = !!i;
    say(".also h2", i ? `A ${level} is open too${ago && `, raised ${ago}`}` : "", card);
    say(".also p", i ? wordsOf(alert) : "", card);
    say(".advice h2", simulated ? "What you would do, were it real" : "What to check and do", card);
    const untold = told.filter(({ outcome }) => outcome === "failed" || outcome === "partly").map(({ channel }) => channel);
    const steps = untold.length ? [...advice, `It has not reached everyone (${untold.join(", ")}). Pass it on yourself.`] : advice;
    list($(".advice ol", card), steps, (step) => element("li", "", step));
    list($(".told ul", card), told, receiptItem);
    say("pre", message, card);
  });
}

function newResponse() {
  const card = $("#response").content.firstElementChild.cloneNode(true);
  const button = $("button", card);
  button.addEventListener("click", () => {
    // The clipboard's own interface is denied to a page that comes by plain HTTP from another host.
    getSelection().selectAllChildren($("pre", card));
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
  return card;
}

function receiptItem({ channel, outcome, note }) {
  const [word, tone] = OUTCOMES[outcome];
  return element("li", "", toned(element("span", "tag", word), tone), element("span", "", element("b", "", channel), element("span", "soft", note && `: ${note}`)));
}

/** The store may lag, or be full. An open alert's words stand above, and not a second time here. */
export function showLatest(open, stored) {
  const isOpen = (alert) => open.some(({ id }) => id === alert.id);
  const unstored = open.filter((alert) => !stored.some(({ id }) => id === alert.id));
  const items = [...unstored, ...stored].map((alert) => ({
    steps: alert.steps,
    summary: isOpen(alert) || alert.state === "open" ? "" : alert.summary,
  }));
  list($("#alerts ol"), items, alertItem);
}

function alertItem({ steps, summary }) {
  const lines = steps.map(({ name, time_s }) => element("p", "step", toned(element("span", "tag", capital(name)), name), element("span", "soft", when(time_s))));
  return element("li", "", ...lines.reverse(), element("p", "", typeset(summary)));
}
