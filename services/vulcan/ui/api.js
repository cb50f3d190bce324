// Calling the API on behalf of one page, whose calls and streams all end when it is left.

import { fill, h } from "./dom.js";

const ROOT = new URL("../", location.href);
const REFRESH_MS = 1500;

export class Refused extends Error {
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** Kept for this tab only. */
export const account = {
  get key() { return sessionStorage.getItem("key") ?? ""; },
  set key(value) { sessionStorage.setItem("key", value); },
  tenant: "",
};

export function trouble(message) {
  const banner = document.querySelector("#trouble");
  fill(banner, message);
  banner.hidden = !message;
}

export class Page {
  #leaving = new AbortController();
  #wakers = new Set();

  constructor(onSignedOut) {
    this.onSignedOut = onSignedOut;
  }

  get isOpen() {
    return !this.#leaving.signal.aborted;
  }

  leave() {
    this.#leaving.abort();
    this.refresh();
  }

  refresh() {
    for (const wake of this.#wakers) wake();
  }

  async fetch(path, { method = "GET", body, headers } = {}) {
    const identity = account.key ? { Authorization: `Bearer ${account.key}` } : account.tenant && { "X-Tenant-ID": account.tenant };
    const options = { method, headers: { ...identity, ...headers }, body: body && JSON.stringify(body), signal: this.#leaving.signal };
    const response = await fetch(new URL(path, ROOT), options).catch(() => {
      throw new Refused(0, "Cannot reach the server.");
    });
    if (response.ok) return response;
    const told = await response.json().catch(() => ({}));
    if (response.status === 401) this.onSignedOut?.(told.error);
    throw new Refused(response.status, told.message ?? told.error?.message ?? told.error ?? `HTTP ${response.status}`);
  }

  async json(path, options) {
    const response = await this.fetch(path, options);
    return response.status === 204 ? null : response.json();
  }

  /** Draws now, and again while the tab is seen, until `draw` returns false. Only the first failure is thrown. */
  async live(draw) {
    let goesOn = await draw();
    (async () => {
      while (goesOn !== false && (await this.#pause(REFRESH_MS))) {
        if (document.hidden) continue;
        try {
          goesOn = await draw();
          this.#mend();
        } catch (error) {
          this.#fail(error);
          goesOn = ![404, 410].includes(error.status);
        }
      }
    })();
  }

  /** Server-sent events until `done`, resumed after a break. EventSource cannot send a key. */
  async stream(path, onData) {
    for (let last = ""; this.isOpen; await this.#pause(REFRESH_MS)) {
      try {
        const response = await this.fetch(path, { headers: last && { "Last-Event-ID": last } });
        const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
        for (let read, unended = ""; !(read = await reader.read()).done; ) {
          const messages = (unended + read.value).split("\n\n");
          unended = messages.pop();
          for (const lines of messages.map((each) => each.split("\n"))) {
            const values = (name) => lines.filter((line) => line.startsWith(name)).map((line) => line.slice(name.length));
            if (values("event: ")[0] === "done") return this.refresh();
            if (values("data: ").length) onData(values("data: ").join("\n"));
            last = values("id: ")[0] ?? last;
          }
        }
      } catch (error) {
        if (error.status >= 400 && error.status < 429) return;
      }
    }
  }

  /** A button that waits for its work, and says so if that fails. */
  button(text, work, kind = "", key = "") {
    return h(`button.${kind}`, { type: "button", "data-key": key, onclick: (event) => this.act(event.currentTarget, work) }, text);
  }

  async act(button, work) {
    if (button.ariaBusy) return;
    button.ariaBusy = "true";
    trouble("");
    await work().catch((error) => this.isOpen && trouble(error.message));
    button.ariaBusy = null;
    this.refresh();
  }

  /** As plain bytes: a page that a program wrote must never open with this origin. */
  async download(path, name, headers) {
    const content = await (await this.fetch(path, { headers })).blob();
    const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
    h("a", { href, download: name.split("/").pop() }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }

  #fail(error) {
    if (this.isOpen) trouble((this.failure = error.status ? error.message : `${error.message} Trying again…`));
  }

  #mend() {
    if (this.failure) trouble((this.failure = ""));
  }

  async #pause(ms) {
    let wake;
    if (this.isOpen) await new Promise((resolve) => this.#wakers.add((wake = resolve)) && setTimeout(resolve, ms));
    this.#wakers.delete(wake);
    return this.isOpen;
  }
}
