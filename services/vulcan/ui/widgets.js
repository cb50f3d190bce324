// The small pieces that pages are built from.

import { h, hasContent } from "./dom.js";

// A tone is a class that gives an element its colour. These are the statuses and HTTP methods that have each one.
const TONES = {
  good: ["completed", "GET"],
  bad: ["failed", "crashed", "lost", "terminated", "DELETE"],
  busy: ["running", "POST"],
  wary: ["killed", "canceled", "restarting", "draining", "terminating", "pending_failed", "PUT", "PATCH"],
};

// The cells of these columns wrap. Those of all others are cut short.
const PROSE_COLUMNS = new Set(["Error", "Labels", "Reason", "Why"]);

/** Return the tone of a status, or "" if it is neutral. */
export function toneOf(status) {
  return Object.keys(TONES).find((tone) => TONES[tone].includes(status)) ?? "";
}

export function badge(text, tone = toneOf(text)) {
  return h(`span.badge.${tone}`, text);
}

/** Return a box around some content. Its title may be "". */
export function card(title, ...children) {
  return h("section.card", title && h("h2", title), children);
}

/** Return the words that stand in for content where there is none. */
export function empty(...children) {
  return h("p.empty", children);
}

/** Return a coloured message, or null if there is no text. */
export function notice(text, tone = "bad") {
  if (!text) return null;
  return h(`p.notice.${tone}`, { role: "status" }, text);
}

/** Return a link to another page of the dashboard. */
export function link(path, text) {
  return h("a", { href: `#/${path}` }, text);
}

/** Return a link to the page of one item, with its id as the text. */
export function idLink(section, id) {
  return h("a.mono", { href: `#/${section}/${encodeURIComponent(id)}` }, String(id));
}

/** Return a page's title, with a badge for any `status`, and with the controls in `actions` on the right. */
export function heading(title, { status, actions } = {}) {
  return h("div.row", h("h1", title), status && badge(status), h("span.grow"), actions);
}

export function field(label, control) {
  return h("label", label, control);
}

/** Return a menu. Each option is a [value, text] pair, or just a value. The value "" is shown as "any". */
export function select(name, options, chosen) {
  const elements = options.map((option) => {
    const [value, text] = Array.isArray(option) ? option : [option, option || "any"];
    return h("option", { value, selected: value === chosen }, text);
  });
  return h("select", { name }, elements);
}

/**
 * Return a table of `rows`, or the words `whenEmpty` if there are none.
 *
 * `columns` maps each title to a function that gives a row's cell. A column that is empty in every row is left out.
 */
export function table(columns, rows, whenEmpty) {
  if (rows.length === 0) return empty(whenEmpty);
  const shown = Object.entries(columns)
    .map(([title, cellOf]) => ({ title, cells: rows.map((row) => cellOf(row)) }))
    .filter((column) => hasContent(column.cells));
  const head = h("tr", shown.map((column) => h("th", { scope: "col" }, column.title)));
  const body = rows.map((_, index) => h("tr", shown.map((column) => tableCell(column, index))));
  return h("div.scroll", h("table", h("thead", head), h("tbody", body)));
}

function tableCell(column, index) {
  // The array keeps `h` from taking a value that is an object for attributes.
  return h(PROSE_COLUMNS.has(column.title) ? "td.prose" : "td", [column.cells[index]]);
}

/** Return a list of names and values, without those whose value is empty. */
export function facts(values) {
  const known = Object.entries(values).filter(([, value]) => hasContent(value));
  return h("dl", known.map(([name, value]) => [h("dt", name), h("dd", [value])]));
}

/** Return the text above a bar that shows how much of a limit is used. */
export function meter(used, limit, text) {
  const bar = h(used >= limit ? "div.bad" : "div.busy");
  // The content security policy forbids a style attribute, but not this.
  bar.style.width = `${Math.min(100, (100 * used) / limit)}%`;
  return [text, h("div.meter", bar)];
}
