// Calls the API on behalf of one visit to a page.
//
// Each visit gets a new `Page`. A page keeps itself current by polling (`live`) and by streams (`stream`), whose
// pauses `refresh` cuts short. When the reader goes elsewhere, `leave` ends all of its calls, polls and streams.

import { account } from "./account.js";
import { fill, h } from "./dom.js";
import { messageBatches } from "./sse.js";

// The dashboard is served from ui/, just below the API's root, which may itself be below a proxy's prefix.
const API_ROOT = new URL("../", location.href);
const REFRESH_MS = 1500;
const DOWNLOAD_LIFETIME_MS = 60_000;

/** A request that failed. Its `status` is that of the answer, or 0 if none came. */
class RequestFailed extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Show a message in the banner above every page, or hide the banner if the message is "". */
export function showTrouble(message) {
  const banner = document.querySelector("#trouble");
  fill(banner, message);
  banner.hidden = !message;
}

export class Page {
  #leaving = new AbortController();
  // Each of these functions ends one pause.
  #wakers = new Set();
  #isPollFailing = false;
  #onUnauthorized;

  /** `onUnauthorized` is called with the server's message whenever the server asks for a credential. */
  constructor(onUnauthorized) {
    this.#onUnauthorized = onUnauthorized;
  }

  get isOpen() {
    return !this.#leaving.signal.aborted;
  }

  leave() {
    this.#leaving.abort();
    this.refresh();
  }

  /** Have the page's polls ask again now. */
  refresh() {
    for (const wake of this.#wakers) wake();
  }

  /**
   * Return a successful response, or throw RequestFailed.
   *
   * `path` has no leading slash. `body` is sent as JSON, and `text` as it is.
   */
  async fetch(path, { method = "GET", body, text, headers } = {}) {
    const url = new URL(path, API_ROOT);
    const options = {
      method,
      headers: { ...account.headers, ...headers },
      body: text ?? (body && JSON.stringify(body)),
      signal: this.#leaving.signal,
    };
    let response;
    try {
      response = await fetch(url, options);
    } catch {
      throw new RequestFailed(0, "Cannot reach the server.");
    }
    if (response.ok) return response;

    const envelope = await response.json().catch(() => ({}));
    if (response.status === 401) this.#onUnauthorized(envelope.error);
    // Each face of the API has its message in another place.
    const message = envelope.message ?? envelope.error?.message ?? envelope.error ?? `HTTP ${response.status}`;
    throw new RequestFailed(response.status, message);
  }

  /** Like `fetch`, but return the parsed body, or null if the answer has none. */
  async json(path, options) {
    const response = await this.fetch(path, options);
    return response.status === 204 ? null : response.json();
  }

  /**
   * Call `draw` now, and then again and again in the background, until it returns false.
   *
   * A failure of the first call is thrown. Later ones are shown in the banner.
   */
  async live(draw) {
    const wantsMore = (await draw()) !== false;
    if (wantsMore) this.#poll(draw);
  }

  /** Pass the data of each server-sent event to `onData`, until the event "done". A broken stream is resumed. */
  async stream(path, onData) {
    const position = { lastId: "" };
    while (this.isOpen) {
      try {
        const isDone = await this.#readStream(path, position, onData);
        if (isDone) {
          this.refresh();
          return;
        }
      } catch (error) {
        const isRefusedForGood = error.status >= 400 && error.status < 429;
        if (isRefusedForGood) return;
      }
      await this.#pause();
    }
  }

  /**
   * Return a button that does `work` by way of `act`.
   *
   * `style` is a class such as "danger". Buttons with the same text need a `key` each, to keep the focus when redrawn.
   */
  button(text, work, { style = "", key = "" } = {}) {
    const onclick = (event) => this.act(event.currentTarget, work);
    return h(`button.${style}`, { type: "button", "data-key": key, onclick }, text);
  }

  /** Do a button's async `work`, unless it is busy already. Show any failure in the banner, and refresh the page. */
  async act(button, work) {
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    showTrouble("");
    try {
      await work();
    } catch (error) {
      if (this.isOpen) showTrouble(error.message);
    }
    button.ariaBusy = null;
    this.refresh();
  }

  /** Have the browser save what the API has at `path`, under the last part of `name`. */
  async download(path, name, headers) {
    const response = await this.fetch(path, { headers });
    // It is saved as plain bytes, because a page that a program wrote must never open with this origin.
    const content = new Blob([await response.blob()], { type: "application/octet-stream" });
    const href = URL.createObjectURL(content);
    h("a", { href, download: name.split("/").pop() }).click();
    setTimeout(() => URL.revokeObjectURL(href), DOWNLOAD_LIFETIME_MS);
  }

  async #poll(draw) {
    let wantsMore = true;
    while (wantsMore) {
      await this.#pause();
      if (!this.isOpen) return;
      if (document.hidden) continue;
      try {
        wantsMore = (await draw()) !== false;
        this.#clearPollFailure();
      } catch (error) {
        this.#showPollFailure(error);
        const isGone = error.status === 404 || error.status === 410;
        wantsMore = !isGone;
      }
    }
  }

  #showPollFailure(error) {
    if (!this.isOpen) return;
    this.#isPollFailing = true;
    showTrouble(error.status ? error.message : `${error.message} Trying again…`);
  }

  /** Hide the banner if it shows a poll's failure. That of a button stays. */
  #clearPollFailure() {
    if (!this.#isPollFailing) return;
    this.#isPollFailing = false;
    showTrouble("");
  }

  /** Read one connection of a stream from `position`, which it moves on. Return whether the event "done" came. */
  async #readStream(path, position, onData) {
    const headers = position.lastId ? { "Last-Event-ID": position.lastId } : {};
    const response = await this.fetch(path, { headers });
    for await (const messages of messageBatches(response)) {
      for (const { name, id, data } of messages) {
        if (name === "done") return true;
        if (data !== undefined) onData(data);
        if (id !== undefined) position.lastId = id;
      }
    }
    return false;
  }

  /** Wait until it is time to ask again, or until `refresh` or `leave` is called. */
  async #pause() {
    if (!this.isOpen) return;
    let wake;
    await new Promise((resolve) => {
      wake = resolve;
      this.#wakers.add(wake);
      setTimeout(wake, REFRESH_MS);
    });
    this.#wakers.delete(wake);
  }
}
