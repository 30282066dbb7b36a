// Show how each member of a network stands, who is watching now, and who watched in the last day.

import { utc } from "./plot.js";
import { $, capital, element, list, percent, say, toned } from "./text.js";

const HOUR_S = 3600;
const isWatching = ({ state }) => state === "watching" || state === "learning";

function matchOf({ is_lead, offset_s, snr }, others) {
  if (snr === null) return "";
  if (offset_s === null) return others ? "not matched" : "alone";
  if (is_lead) return "matched, and dates the pulses";
  const ms = Math.abs(1e3 * offset_s);
  return `matched, ${ms.toFixed(ms < 10 ? 1 : 0)} ms ${offset_s < 0 ? "early" : "late"}`;
}

function day(hours, start_s) {
  const cells = hours.map((share, i) => {
    const fill = element("i", "");
    fill.style.height = share && `max(2px, ${percent(share, 0)})`;
    const title = `${utc(start_s + i * HOUR_S).slice(0, 16)} UTC: ${(60 * share).toFixed(0)} minutes live`;
    return Object.assign(element("span", "", fill), { title });
  });
  return element("div", "day", ...cells);
}

function row({ name, state, note, level, hours, start_s }) {
  const alert = level === "none" ? [] : [" ", toned(element("span", "tag", `its own ${level}`), level)];
  const total = hours.reduce((sum, share) => sum + share, 0);
  return element(
    "li",
    "",
    element("b", "", name),
    toned(element("span", "tag", capital(state)), state),
    element("span", "soft note", note, ...alert),
    day(hours, start_s),
    element("span", "soft total", total >= 1 ? `${total.toFixed(1)} h` : `${(60 * total).toFixed(0)} min`),
  );
}

export function showMembers(network) {
  document.body.classList.toggle("network", !!network);
  if (!network) return;
  const { members, start_s } = network;
  const watching = members.filter(isWatching).map(({ name }) => name);
  say("#watching", watching.length ? `watching now: ${watching.join(", ")}` : "nobody is watching now");
  const sending = members.filter(({ snr }) => snr !== null).length;
  const rows = members.map((member) => {
    const { name, state, reason, level, snr, hours } = member;
    const words = [snr !== null && `S/N ${snr.toFixed(0)}`, matchOf(member, sending > 1), !isWatching(member) && reason];
    const rounded = hours.map((share) => Math.ceil(60 * share) / 60);
    return { name, state, note: words.filter(Boolean).join(" · "), level, hours: rounded, start_s };
  });
  list($("#members ul"), rows, row);
  say("#members p", `The bars give each hour's live time, in the day up to ${utc(start_s + 24 * HOUR_S).slice(0, 16)} UTC.`);
}
