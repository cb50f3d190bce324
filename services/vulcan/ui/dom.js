// Elements, and the pieces that pages share. Text only ever becomes a text node, never markup.

const SVG = new Set(["svg", "g", "rect", "line", "path", "text", "title"]);
const TONES = {
  good: ["completed", "GET"],
  bad: ["failed", "crashed", "lost", "terminated", "DELETE"],
  busy: ["running", "POST"],
  wary: ["killed", "canceled", "restarting", "draining", "terminating", "pending_failed", "PUT", "PATCH"],
};

// Control characters are invisible, and the marks that change the direction of text can disguise a name.
const UNSEEN = /[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/g;

function escaped(character) {
  const digits = character.charCodeAt().toString(16);
  return digits.length <= 2 ? `\\x${digits.padStart(2, "0")}` : `\\u${digits.padStart(4, "0")}`;
}

/** Shows such characters in a string as escapes. A program's output comes as a Text node, and so stays as it is. */
const visible = (child) => (typeof child === "string" ? child.replace(UNSEEN, escaped) : child);

/** h("a.quiet", {href}, "text"). A name such as "svg:a" is for the tags that both languages have. */
export function h(name, ...children) {
  const [tag, ...classes] = name.replace("svg:", "").split(".");
  const isSvg = SVG.has(tag) || name.startsWith("svg:");
  const element = isSvg ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  element.classList.add(...classes.filter(Boolean));
  for (const [key, value] of children[0]?.constructor === Object ? Object.entries(children.shift()) : []) {
    if (typeof value === "function") element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  for (const child of present(children)) element.append(visible(child));
  return element;
}

const present = (children) => children.flat(Infinity).filter((each) => each != null && each !== false && each !== "");

/** Replaces what an element holds if that differs, and keeps the keyboard's focus and the scrolling. */
export function fill(element, ...children) {
  const next = h("div", children), old = element.childNodes;
  if (old.length === next.childNodes.length && [...old].every((each, at) => each.isEqualNode(next.childNodes[at]))) return;
  const identity = (each) => each.getAttribute("href") ?? `${each.dataset.key} ${each.textContent}`;
  const focused = element !== document.activeElement && element.contains(document.activeElement) && identity(document.activeElement);
  const scrolled = [...element.querySelectorAll(".scroll")].map((each) => [each.scrollLeft, each.scrollTop]);
  element.replaceChildren(...next.childNodes);
  element.querySelectorAll(".scroll").forEach((each, at) => scrolled[at] && each.scrollTo(...scrolled[at]));
  if (focused) [...element.querySelectorAll("a, button")].find((each) => identity(each) === focused)?.focus({ preventScroll: true });
}

export const toneOf = (status) => Object.keys(TONES).find((tone) => TONES[tone].includes(status)) ?? "";
export const badge = (status, tone = toneOf(status)) => h(`span.badge.${tone}`, status);
export const card = (title, ...children) => h("section.card", title && h("h2", title), children);
export const empty = (...children) => h("p.empty", children);
export const notice = (text, tone = "bad") => text && h(`p.notice.${tone}`, { role: "status" }, text);
export const link = (path, text) => h("a", { href: `#/${path}` }, text);
export const idLink = (section, id) => h("a.mono", { href: `#/${section}/${encodeURIComponent(id)}` }, String(id));
export const heading = (title, status, ...actions) => h("div.row", h("h1", title), status && badge(status), h("span.grow"), actions);
export const field = (text, control) => h("label", text, control);
export const pairs = (object) => Object.entries(object).map(([key, value]) => `${key}=${value}`).join(", ");

export function select(name, options, chosen) {
  const entries = options.map((each) => (Array.isArray(each) ? each : [each, each || "any"]));
  return h("select", { name }, entries.map(([value, text]) => h("option", { value, selected: value === chosen }, text)));
}

const PROSE = new Set(["Error", "Labels", "Reason", "Why"]);

/** Without the columns that are empty in every row. */
export function table(columns, rows, whenEmpty) {
  if (!rows.length) return empty(whenEmpty);
  const all = Object.entries(columns).map(([name, cell]) => [name, rows.map((row) => cell(row))]);
  const used = all.filter(([, values]) => present(values).length);
  const head = h("tr", used.map(([name]) => h("th", { scope: "col" }, name)));
  const line = (_, at) => h("tr", used.map(([name, values]) => h(PROSE.has(name) ? "td.prose" : "td", [values[at]])));
  return h("div.scroll", h("table", h("thead", head), h("tbody", rows.map(line))));
}

export const facts = (object) =>
  h("dl", Object.entries(object).map(([name, value]) => present([value]).length > 0 && [h("dt", name), h("dd", [value])]));

export function meter(used, limit, text) {
  const bar = h(used >= limit ? "div.bad" : "div.busy");
  bar.style.width = `${Math.min(100, (100 * used) / limit)}%`;
  return [text, h("div.meter", bar)];
}

const KEPT_CHARACTERS = 400_000;

/** Output that follows its end unless the reader has scrolled up, and drops its start when it grows large. */
export function logView(label, whenEmpty) {
  const element = h("pre.log", { role: "log", tabindex: 0, "aria-label": label, "data-empty": whenEmpty });
  let held = 0, follows = true, frame = 0, top = 0;
  element.addEventListener("scroll", () => {
    const isAtEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 30;
    [follows, top] = [isAtEnd || (follows && element.scrollTop >= top), element.scrollTop];
  });
  element.write = (text, kind = "") => {
    text = text.slice(-KEPT_CHARACTERS);
    element.append(h(`span.${kind}`, new Text(text)));
    for (held += text.length; held > KEPT_CHARACTERS; element.firstChild.remove()) held -= element.firstChild.textContent.length;
    frame ||= requestAnimationFrame(() => {
      frame = 0;
      if (follows) element.scrollTop = element.scrollHeight;
    });
  };
  return element;
}

export function duration(ms) {
  if (ms == null) return "";
  if (ms < 1000) return `${+ms.toPrecision(3)} ms`;
  const [unit, size] = [["s", 1e3], ["min", 6e4], ["h", 36e5]].findLast(([, each]) => ms >= each);
  return `${+(ms / size).toFixed(1)} ${unit}`;
}

export function bytes(count) {
  const power = Math.min(3, Math.floor(Math.log2(count || 1) / 10));
  return `${+(count / 1024 ** power).toFixed(1)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

export function time(text) {
  if (!text) return "";
  const at = new Date(text), isToday = at.toDateString() === new Date().toDateString();
  return h("time", { datetime: text, title: text }, isToday ? at.toLocaleTimeString() : at.toLocaleString());
}
