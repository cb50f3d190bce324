import { badge, bytes, card, facts, fill, h, heading, idLink, logView, notice, table, time } from "../dom.js";
import { paged, pager } from "./workloads.js";

const kindOf = (service) => `${service.format.replace("_source", "")} on ${service.isolation}`;

export async function services(page, query) {
  const list = h("div.card.stack");
  await page.live(async () => {
    const found = await page.json(`services?${paged(query)}`);
    const columns = {
      Service: (each) => idLink("services", each.service_id),
      Status: (each) => badge(each.status),
      Runtime: kindOf,
      Version: (each) => each.version,
      Restarts: (each) => each.restarts,
      Updated: (each) => time(each.updated_at),
      Error: (each) => each.error,
    };
    const none = ["Nothing is deployed. Try ", h("code", "vulcan service deploy web app.py --port 8000")];
    fill(list, table(columns, found.services, none), pager("services", query, found.services.length, found.total));
  });
  return [heading("Services"), list];
}

export async function service(page, id) {
  const [path, top, about, events] = [`services/${id}`, h("div.stack"), h("div"), h("div")];
  const view = logView("Output", "It has printed nothing.");
  const remove = async () => confirm("Stop and delete this service?") && (await page.json(path, { method: "DELETE" }), (location.hash = "#/services"));
  await page.live(async () => {
    const it = await page.json(path), memory = it.metadata.memory_bytes;
    fill(top, heading(it.service_id, it.status, page.button("Delete", remove, "danger")), it.status !== "running" && notice(it.error));
    fill(about, facts({ Runtime: kindOf(it), Version: it.version, Restarts: it.restarts, Memory: memory ? bytes(memory) : null, Port: it.port, Node: it.node_id, Started: time(it.started_at) }));
    const columns = { Event: (each) => each.event_type.replace("service_", "").replaceAll("_", " "), At: (each) => time(each.timestamp), Why: ({ payload }) => payload.error ?? payload.limit };
    fill(events, table(columns, it.recent_events));
  });
  page.stream(`${path}/logs`, (line) => view.write(`${line}\n`));
  return [top, h("div.columns.wide", card("Output", view), h("div.stack", card("About", about), card("Recent events", events)))];
}
