// Show what to do about the alert in the headline, and list the alerts and the acts.

import { when } from "./plot.js";
import { $, capital, element, list, say, toned, typeset } from "./text.js";

export const OUTCOMES = {
  told: ["Told", "none"],
  sending: ["Sending", "learning"],
  partly: ["Part told", "warning"],
  failed: ["Not told", "warning"],
  behind: ["Behind", "watch"],
  spared: ["Not sent", "unknown"],
  unknown: ["Unknown", "unknown"],
};
const DEEDS = { ack: "acknowledged", exclude: "excluded the data", undo: "put back the data" };
const MOST_UNDELIVERED = 3;

const tag = (word, tone) => toned(element("span", "tag", word), tone);

export function showResponse(alert, simulated) {
  $("#response").hidden = !alert;
  if (!alert) return;
  const { level, advice, told, message, ack, ack_command } = alert;
  toned($("#response"), level);
  say(".advice h2", simulated ? "What you would do, were it real" : "What to check and do");
  const untold = told.filter(({ outcome }) => outcome === "failed" || outcome === "partly").map(({ channel }) => channel);
  const steps = untold.length ? [...advice, `It has not reached everyone (${untold.join(", ")}). Pass it on yourself.`] : advice;
  list($(".advice ol"), steps, (step) => element("li", "", step));
  list($("#response .told ul"), told, receiptItem);
  $("#command").hidden = !!ack;
  // A line must not break at the hyphens of a flag.
  list($("#command pre"), ack_command.split(/(?=--alert)/), (part) => element("span", "", part));
  say(".message pre", message);
}

for (const button of document.querySelectorAll("#response button")) {
  button.addEventListener("click", () => {
    // The clipboard's own interface is denied to a page that comes by plain HTTP from another host.
    getSelection().selectAllChildren($("pre", button.closest("div")));
    button.textContent = document.execCommand("copy") ? "Copied" : "Selected";
    setTimeout(() => (button.textContent = "Copy"), 2000);
  });
}

function receiptItem({ channel, outcome, note }) {
  return element("li", "", tag(...OUTCOMES[outcome]), element("span", "", element("b", "", channel), element("span", "soft", note && `: ${note}`)));
}

/** List the alerts that are over but undelivered, which nothing else on the page would show. */
export function showUndelivered({ count, alerts }) {
  const shown = alerts.slice(0, MOST_UNDELIVERED);
  $("#undelivered").hidden = !count;
  say("#undelivered h2", `Not delivered: ${count === 1 ? "an alert that is" : `${count} alerts that are`} over`);
  list($("#undelivered ol"), shown, ({ title, ago, summary, told }) =>
    element(
      "li",
      "",
      element("p", "", element("b", "", title), " ", element("span", "soft", `raised ${ago}`)),
      element("p", "", typeset(summary)),
      element("ul", "told", ...told.map(receiptItem)),
    ),
  );
  const more = count > shown.length ? `There are ${count - shown.length} more. ` : "";
  say("#undelivered > p", `${more}The monitor keeps trying. Check the channel, as the next alert may not get through either.`);
}

export function showActs(acts) {
  $("#acts").hidden = !acts.length;
  list($("#acts ol"), acts, ({ kind, who, utc, subject, note, outcome }) =>
    element(
      "li",
      "",
      element("span", "soft", `${utc} UTC`),
      element(
        "div",
        "",
        element("p", "", element("b", "", who), typeset(` ${DEEDS[kind]} ${subject}`), note ? `: “${note}”` : "."),
        element("p", "soft", typeset(outcome)),
      ),
    ),
  );
}

export function showCaptures(captures, notes) {
  $("#captures").hidden = !captures.length && !notes.length;
  list($("#captures ul"), captures, ({ folder, alerts }) =>
    element("li", "", element("b", "", folder), " ", element("span", "soft", `around ${alerts.join(", ")}`)),
  );
  say("#captures p", notes.join(" "));
}

/** List the latest alerts, with any that a slow or full store lacks. An open alert's summary is shown above instead. */
export function showLatest(open, stored, undelivered) {
  const isAmong = (alerts, alert) => alerts.some(({ id }) => id === alert.id);
  const unstored = open.filter((alert) => !isAmong(stored, alert));
  const items = [...unstored, ...stored].map((alert) => ({
    steps: alert.steps,
    summary: isAmong(open, alert) || alert.state === "open" ? "" : alert.summary,
    is_undelivered: isAmong(undelivered, alert),
  }));
  list($("#alerts ol"), items, alertItem);
}

function alertItem({ steps, summary, is_undelivered }) {
  const lines = steps.map(({ name, time_s }) => element("p", "step", tag(capital(name), name), element("span", "soft", when(time_s))));
  if (is_undelivered) lines.push(element("p", "step", tag("Not delivered", "warning")));
  return element("li", "", ...lines.reverse(), element("p", "", typeset(summary)));
}
