import { badge, bytes, card, facts, field, fill, h, heading, idLink, logView, notice, table, time } from "../dom.js";
import { paged, pager } from "./workloads.js";

export async function sandboxes(page, query) {
  const list = h("div.card.stack");
  await page.live(async () => {
    const found = await page.json(`sandboxes?${paged(query)}`);
    const columns = {
      Sandbox: (each) => idLink("sandboxes", each.sandbox_id),
      Status: (each) => badge(each.status),
      Isolation: (each) => each.virtualization,
      Size: sizeOf,
      Created: (each) => time(each.created_at),
      Expires: (each) => time(each.expires_at),
      Reason: (each) => each.reason,
    };
    const none = "No sandbox is running. One keeps its files and processes between commands.";
    fill(list, table(columns, found.sandboxes, none), pager("sandboxes", query, found.sandboxes.length, found.total));
  });
  const create = async () => (location.hash = `#/sandboxes/${(await page.json("sandboxes", { method: "POST" }).catch(explained)).sandbox_id}`);
  return [heading("Sandboxes", "", page.button("New sandbox", create, "primary")), list];
}

const sizeOf = (box) => `${box.cpu} CPU, ${box.memory_mib} MiB`;

function explained(error) {
  if (!error.status) error.message += " A sandbox on another worker is in that worker's reach only: use `vulcan sandbox`.";
  throw error;
}

export async function sandbox(page, id) {
  const [path, top, about, files] = [`sandboxes/${id}`, h("div"), h("div"), h("div.stack")];
  let directory = "/workspace";
  const destroy = async () => confirm("Destroy this sandbox with its files?") && (await page.json(path, { method: "DELETE" }), (location.hash = "#/sandboxes"));
  const extend = () => page.json(`${path}/lease?ttl_seconds=1800`, { method: "PATCH" });
  const open = (entry, text) => page.button(text, async () => {
    if (entry.type === "directory") directory = entry.path;
    else await page.download(`${path}/files?path=${entry.quoted_path ?? encodeURIComponent(entry.path)}`, entry.name, { Accept: "application/octet-stream" });
  }, "link", entry.path);
  await page.live(async () => {
    const box = await page.json(path).catch(explained);
    fill(top, heading("Sandbox", box.status, page.button("Keep for 30 min", extend), page.button("Destroy", destroy, "danger")));
    fill(about, facts({ Id: h("span.mono", box.sandbox_id), Isolation: box.virtualization, Image: box.image, Size: sizeOf(box), Expires: time(box.expires_at) }));
    const listed = await page.json(`${path}/files/list?limit=200&path=${encodeURIComponent(directory)}`).catch((error) => ({ error }));
    const columns = { Name: (each) => open(each, each.name + (each.type === "directory" ? "/" : "")), Size: (each) => each.type === "file" && bytes(each.size), Changed: (each) => time(each.modified_at) };
    const up = directory !== "/" && open({ type: "directory", path: directory.replace(/\/[^/]*$/, "") || "/" }, "Up");
    fill(files, h("div.row", h("code.grow", directory), up), listed.error ? notice(listed.error.message) : table(columns, listed.entries, "It is empty."));
  });
  return [top, h("div.columns.wide", card("Commands", commands(page, path)), h("div.stack", card("About", about), card("Files", files), card("Ports", ports(page, path))))];
}

function commands(page, path) {
  const view = logView("Output of commands", "Each command runs in /workspace, in a shell of its own.");
  const [line, run] = [h("input.grow.mono", { "aria-label": "Command", required: true, "data-first": true, spellcheck: "false", size: 8 }), h("button.primary", "Run")];
  const follow = async (execId) => {
    for (let read = { next_cursor: 0, has_more: true }; read.has_more; ) {
      read = await page.json(`${path}/exec/${execId}/frames?wait=30&cursor=${read.next_cursor}`);
      for (const frame of read.frames) {
        if (frame.type !== "exit") view.write(frame.data, frame.type);
        else if (frame.exit_code) view.write(`[exit code ${frame.exit_code}]\n`, "stderr");
      }
    }
    page.refresh();
  };
  const onsubmit = (event) => {
    event.preventDefault();
    page.act(run, async () => {
      const started = await page.json(`${path}/exec`, { method: "POST", body: { command: line.value } });
      view.write(`$ ${line.value}\n`, "typed");
      line.value = "";
      follow(started.exec_id).catch((error) => view.write(`[${error.message}]\n`, "stderr"));
    });
  };
  return h("div.stack", view, h("form.row", { onsubmit }, line, run));
}

function ports(page, path) {
  const [port, get, place] = [h("input", { type: "number", min: 1, max: 65535, value: 8000, required: true }), h("button", "Get a link"), h("span")];
  const onsubmit = (event) => {
    event.preventDefault();
    page.act(get, async () => {
      const { url } = await page.json(`${path}/ports/${port.value}/url`);
      fill(place, h("a", { href: url, target: "_blank", rel: "noreferrer" }, `Open port ${port.value}`));
    });
  };
  return h("form.row.fields", { onsubmit }, field("Port", port), get, place);
}
