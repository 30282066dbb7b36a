// Put words on the page, by textContent alone, so that none is read as HTML.

export const KINDS = { full_null: "Null", quasi_null: "Quasi-null", broad: "Broad" };

export const $ = (selector, within = document) => within.querySelector(selector);
export const capital = (text) => text.charAt(0).toUpperCase() + text.slice(1);
export const percent = (share, digits) => `${(100 * share).toFixed(digits)}%`;
/** Typeset a summary, which is in ASCII for pagers. Word joiners keep its numbers and dates on one line. */
export const typeset = (summary) =>
  summary.replace("delta nu / nu", "Δν/ν").replaceAll("+/- ", "±\u00a0").replace(/-(?=\d)/g, "-\u2060");

/** Set a node's text. Unchanged text is left alone, so that it can be selected and is not read aloud again. */
export function say(selector, text, within = document) {
  const node = $(selector, within);
  if (node.textContent !== text) node.textContent = text;
}

export function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

/** Fill a list with a node for each item, unless the items are unchanged. */
export function list(parent, items, nodeOf) {
  const shown = JSON.stringify(items);
  if (parent.shown !== shown) parent.replaceChildren(...items.map(nodeOf));
  parent.shown = shown;
}

export function toned(node, tone) {
  node.dataset.tone = tone;
  return node;
}
