// The list of sandboxes, and the page of one: its commands, files and ports.

import { fill, h } from "../dom.js";
import { bytes, time } from "../format.js";
import { LogView } from "../log-view.js";
import { pageQuery, pager } from "../paging.js";
import { badge, card, facts, field, heading, idLink, notice, table } from "../widgets.js";

const EXTENSION_MINUTES = 30;
const MAX_FILES_SHOWN = 200;
const LONG_POLL_S = 30;

export async function sandboxesPage(page, query) {
  const list = h("div.card.stack");
  await page.live(async () => {
    const { sandboxes, total } = await page.json(`sandboxes?${pageQuery(query)}`);
    fill(list, sandboxTable(sandboxes), pager("sandboxes", query, sandboxes.length, total));
  });

  async function create() {
    const sandbox = await page.json("sandboxes", { method: "POST" }).catch(rethrowWithHint);
    location.hash = `#/sandboxes/${sandbox.sandbox_id}`;
  }

  return [heading("Sandboxes", { actions: page.button("New sandbox", create, { style: "primary" }) }), list];
}

export async function sandboxPage(page, id) {
  const path = `sandboxes/${id}`;
  const top = h("div");
  const about = h("div");
  const files = new FileBrowser(page, path);

  await page.live(async () => {
    const sandbox = await page.json(path).catch(rethrowWithHint);
    fill(top, heading("Sandbox", { status: sandbox.status, actions: sandboxButtons(page, path) }));
    fill(about, sandboxFacts(sandbox));
    await files.draw();
  });

  const left = card("Commands", commandPanel(page, path));
  const right = h("div.stack", card("About", about), card("Files", files.element), card("Ports", portForm(page, path)));
  return [top, h("div.columns.wide", left, right)];
}

/** A broker redirects to the sandbox's worker. The browser may not follow it there, which looks like no answer. */
function rethrowWithHint(error) {
  if (!error.status) {
    error.message += " A sandbox on another worker is in that worker's reach only: use `vulcan sandbox`.";
  }
  throw error;
}

function sandboxTable(sandboxes) {
  const columns = {
    Sandbox: (sandbox) => idLink("sandboxes", sandbox.sandbox_id),
    Status: (sandbox) => badge(sandbox.status),
    Isolation: (sandbox) => sandbox.virtualization,
    Size: describeSize,
    Created: (sandbox) => time(sandbox.created_at),
    Expires: (sandbox) => time(sandbox.expires_at),
    Reason: (sandbox) => sandbox.reason,
  };
  return table(columns, sandboxes, "No sandbox is running. One keeps its files and processes between commands.");
}

function sandboxFacts(sandbox) {
  return facts({
    Id: h("span.mono", sandbox.sandbox_id),
    Isolation: sandbox.virtualization,
    Image: sandbox.image,
    Size: describeSize(sandbox),
    Expires: time(sandbox.expires_at),
  });
}

function describeSize(sandbox) {
  return `${sandbox.cpu} CPU, ${sandbox.memory_mib} MiB`;
}

function sandboxButtons(page, path) {
  async function extend() {
    await page.json(`${path}/lease?ttl_seconds=${EXTENSION_MINUTES * 60}`, { method: "PATCH" });
  }

  async function destroy() {
    if (!confirm("Destroy this sandbox with its files?")) return;
    await page.json(path, { method: "DELETE" });
    location.hash = "#/sandboxes";
  }

  return [
    page.button(`Keep for ${EXTENSION_MINUTES} min`, extend),
    page.button("Destroy", destroy, { style: "danger" }),
  ];
}

/** The listing of one directory of a sandbox. Each button refreshes the page, which then draws the listing again. */
class FileBrowser {
  element = h("div.stack");
  #directory = "/workspace";
  #page;
  #sandboxPath;

  constructor(page, sandboxPath) {
    this.#page = page;
    this.#sandboxPath = sandboxPath;
  }

  async draw() {
    const query = `limit=${MAX_FILES_SHOWN}&path=${encodeURIComponent(this.#directory)}`;
    let listing;
    try {
      const { entries } = await this.#page.json(`${this.#sandboxPath}/files/list?${query}`);
      listing = this.#entryTable(entries);
    } catch (error) {
      listing = notice(error.message);
    }
    const parent = this.#directory.replace(/\/[^/]*$/, "") || "/";
    const up = this.#directory !== "/" && this.#directoryButton("Up", parent);
    fill(this.element, h("div.row", h("code.grow", this.#directory), up), listing);
  }

  #entryTable(entries) {
    const columns = {
      Name: (entry) => this.#entryButton(entry),
      Size: (entry) => entry.type === "file" && bytes(entry.size),
      Changed: (entry) => time(entry.modified_at),
    };
    return table(columns, entries, "It is empty.");
  }

  #entryButton(entry) {
    if (entry.type === "directory") return this.#directoryButton(`${entry.name}/`, entry.path);
    return this.#page.button(entry.name, () => this.#download(entry), { style: "link", key: entry.path });
  }

  #directoryButton(text, directory) {
    const enter = async () => {
      this.#directory = directory;
    };
    return this.#page.button(text, enter, { style: "link", key: directory });
  }

  async #download(entry) {
    // A name that is not UTF-8 comes with its path escaped already.
    const escapedPath = entry.quoted_path ?? encodeURIComponent(entry.path);
    const headers = { Accept: "application/octet-stream" };
    await this.#page.download(`${this.#sandboxPath}/files?path=${escapedPath}`, entry.name, headers);
  }
}

/** Return a line in which to type commands, below the output of those that were run. */
function commandPanel(page, path) {
  const view = new LogView("Output of commands", "Each command runs in /workspace, in a shell of its own.");
  const line = h("input.grow.mono", {
    "aria-label": "Command",
    required: true,
    "data-first": true,
    spellcheck: "false",
    size: 8,
  });
  const runButton = h("button.primary", "Run");

  async function startCommand() {
    const started = await page.json(`${path}/exec`, { method: "POST", body: { command: line.value } });
    view.write(`$ ${line.value}\n`, "typed");
    line.value = "";
    // This is not awaited, so that another command can be started meanwhile.
    followCommand(page, `${path}/exec/${started.exec_id}`, view);
  }

  function onsubmit(event) {
    event.preventDefault();
    page.act(runButton, startCommand);
  }

  return h("div.stack", view.element, h("form.row", { onsubmit }, line, runButton));
}

/** Write a command's output to the view until it ends. Then refresh the page, since the files may have changed. */
async function followCommand(page, execPath, view) {
  try {
    let cursor = 0;
    let hasMore = true;
    while (hasMore) {
      const answer = await page.json(`${execPath}/frames?wait=${LONG_POLL_S}&cursor=${cursor}`);
      for (const frame of answer.frames) writeFrame(view, frame);
      cursor = answer.next_cursor;
      hasMore = answer.has_more;
    }
    page.refresh();
  } catch (error) {
    view.write(`[${error.message}]\n`, "stderr");
  }
}

function writeFrame(view, frame) {
  if (frame.type !== "exit") {
    view.write(frame.data, frame.type);
  } else if (frame.exit_code) {
    view.write(`[exit code ${frame.exit_code}]\n`, "stderr");
  }
}

/** Return a form that makes a link to a port of the sandbox. */
function portForm(page, path) {
  const port = h("input", { type: "number", min: 1, max: 65535, value: 8000, required: true });
  const getButton = h("button", "Get a link");
  const result = h("span");

  async function showLink() {
    const { url } = await page.json(`${path}/ports/${port.value}/url`);
    fill(result, h("a", { href: url, target: "_blank", rel: "noreferrer" }, `Open port ${port.value}`));
  }

  function onsubmit(event) {
    event.preventDefault();
    page.act(getButton, showLink);
  }

  return h("form.row.fields", { onsubmit }, field("Port", port), getButton, result);
}
