import { h } from "./dom.js";

const MAX_CHARACTERS = 400_000;
// A reader who has scrolled to within this distance of the end is taken to be there.
const NEAR_END_PX = 30;

/** A box of output. It follows its end unless the reader has scrolled up, and drops its start when it grows large. */
export class LogView {
  #characters = 0;
  #followsEnd = true;
  #lastScrollTop = 0;
  #isScrollDue = false;

  constructor(label, whenEmpty) {
    this.element = h("pre.log", { role: "log", tabindex: 0, "aria-label": label, "data-empty": whenEmpty });
    this.element.addEventListener("scroll", () => this.#noteScroll());
  }

  /** Change the words that are shown while there is no output. */
  set whenEmpty(text) {
    this.element.dataset.empty = text;
  }

  /** Add text exactly as it is. `className` may colour it, as "stderr" and "typed" do. */
  write(text, className = "") {
    const shown = text.slice(-MAX_CHARACTERS);
    this.element.append(h(`span.${className}`, new Text(shown)));
    this.#characters += shown.length;
    while (this.#characters > MAX_CHARACTERS) {
      const oldest = this.element.firstChild;
      this.#characters -= oldest.textContent.length;
      oldest.remove();
    }
    this.#scrollBeforeNextFrame();
  }

  #noteScroll() {
    const { scrollHeight, scrollTop, clientHeight } = this.element;
    // New output moves the end away too, so only scrolling upwards stops the following.
    if (scrollHeight - scrollTop - clientHeight < NEAR_END_PX) {
      this.#followsEnd = true;
    } else if (scrollTop < this.#lastScrollTop) {
      this.#followsEnd = false;
    }
    this.#lastScrollTop = scrollTop;
  }

  /** Scrolling forces a layout, so it is done once for each frame rather than for each write. */
  #scrollBeforeNextFrame() {
    if (this.#isScrollDue) return;
    this.#isScrollDue = true;
    requestAnimationFrame(() => {
      this.#isScrollDue = false;
      if (this.#followsEnd) this.element.scrollTop = this.element.scrollHeight;
    });
  }
}
