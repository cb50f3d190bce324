// Makes and updates elements. Text only ever becomes a text node, never markup, so what a program wrote cannot run.

const SVG_NAMESPACE = "http://www.w3.org/2000/svg";
const SVG_TAGS = new Set(["svg", "g", "rect", "line", "path", "text", "title"]);

// Control characters are invisible, and the marks that change the direction of text can disguise a name.
const INVISIBLE = /[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u061c\u200e\u200f\u202a-\u202e\u2066-\u2069]/g;

/**
 * Make an element, as in h("a.quiet", { href }, "text").
 *
 * `selector` is a tag with any classes. For a tag that both HTML and SVG have, "svg:a" means the one of SVG. A plain
 * object of attributes may come next, in which a function such as `onclick` is a listener. The rest are children.
 * Arrays of them are flattened, and null, undefined, false and "" are left out, so `condition && child` works.
 *
 * Invisible characters in a string are shown as escapes. A program's output comes as a Text node, and so stays exact.
 */
export function h(selector, ...children) {
  const element = createElement(selector);
  if (children[0]?.constructor === Object) {
    setAttributes(element, children.shift());
  }
  for (const child of presentChildren(children)) {
    element.append(typeof child === "string" ? child.replace(INVISIBLE, escapeCharacter) : child);
  }
  return element;
}

/** Return whether `h` would show anything for this child, or array of children. */
export function hasContent(child) {
  return presentChildren([child]).length > 0;
}

/**
 * Replace the children of an element, unless the new ones are equal to them.
 *
 * Pages redraw all the time, so this keeps the keyboard's focus and the scrolling of each ".scroll" element.
 */
export function fill(element, ...children) {
  const replacement = h("div", children);
  if (haveEqualChildren(element, replacement)) return;
  const focused = focusedControl(element);
  const positions = scrollPositions(element);
  element.replaceChildren(...replacement.childNodes);
  restoreScrollPositions(element, positions);
  if (focused) restoreFocus(element, focused);
}

function createElement(selector) {
  const [tag, ...classes] = selector.replace("svg:", "").split(".");
  const isSvg = SVG_TAGS.has(tag) || selector.startsWith("svg:");
  const element = isSvg ? document.createElementNS(SVG_NAMESPACE, tag) : document.createElement(tag);
  element.classList.add(...classes.filter((name) => name !== ""));
  return element;
}

function setAttributes(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") {
      element.addEventListener(name.slice("on".length), value);
    } else if (value === true) {
      element.setAttribute(name, "");
    } else if (value !== false && value != null) {
      element.setAttribute(name, value);
    }
  }
}

function presentChildren(children) {
  return children.flat(Infinity).filter((child) => child != null && child !== false && child !== "");
}

function escapeCharacter(character) {
  const digits = character.charCodeAt(0).toString(16);
  return digits.length <= 2 ? `\\x${digits.padStart(2, "0")}` : `\\u${digits.padStart(4, "0")}`;
}

function haveEqualChildren(first, second) {
  if (first.childNodes.length !== second.childNodes.length) return false;
  return [...first.childNodes].every((child, index) => child.isEqualNode(second.childNodes[index]));
}

/** Return what tells a link or a button from the others, and stays the same when it is drawn again. */
function identityOf(control) {
  return control.getAttribute("href") ?? `${control.dataset.key} ${control.textContent}`;
}

/** Return the identity of the control inside the element that has the focus, or null if none has. */
function focusedControl(element) {
  const active = document.activeElement;
  return active !== element && element.contains(active) ? identityOf(active) : null;
}

function restoreFocus(element, identity) {
  const controls = [...element.querySelectorAll("a, button")];
  controls.find((control) => identityOf(control) === identity)?.focus({ preventScroll: true });
}

function scrollPositions(element) {
  return [...element.querySelectorAll(".scroll")].map((box) => ({ left: box.scrollLeft, top: box.scrollTop }));
}

function restoreScrollPositions(element, positions) {
  element.querySelectorAll(".scroll").forEach((box, index) => {
    if (positions[index]) box.scrollTo(positions[index]);
  });
}
