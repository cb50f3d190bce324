// The list of services, and the page of one.

import { fill, h } from "../dom.js";
import { bytes, time } from "../format.js";
import { LogView } from "../log-view.js";
import { pageQuery, pager } from "../paging.js";
import { badge, card, facts, heading, idLink, notice, table } from "../widgets.js";

export async function servicesPage(page, query) {
  const list = h("div.card.stack");
  await page.live(async () => {
    const { services, total } = await page.json(`services?${pageQuery(query)}`);
    fill(list, serviceTable(services), pager("services", query, services.length, total));
  });
  return [heading("Services"), list];
}

export async function servicePage(page, id) {
  const path = `services/${id}`;
  const top = h("div.stack");
  const output = new LogView("Output", "It has printed nothing.");
  const about = h("div");
  const events = h("div");

  async function remove() {
    if (!confirm("Stop and delete this service?")) return;
    await page.json(path, { method: "DELETE" });
    location.hash = "#/services";
  }

  await page.live(async () => {
    const service = await page.json(path);
    const deleteButton = page.button("Delete", remove, { style: "danger" });
    fill(
      top,
      heading(service.service_id, { status: service.status, actions: deleteButton }),
      service.status !== "running" && notice(service.error),
    );
    fill(about, serviceFacts(service));
    fill(events, eventTable(service.recent_events));
  });
  page.stream(`${path}/logs`, (line) => output.write(`${line}\n`));

  const right = h("div.stack", card("About", about), card("Recent events", events));
  return [top, h("div.columns.wide", card("Output", output.element), right)];
}

function serviceTable(services) {
  const columns = {
    Service: (service) => idLink("services", service.service_id),
    Status: (service) => badge(service.status),
    Runtime: describeRuntime,
    Version: (service) => service.version,
    Restarts: (service) => service.restarts,
    Updated: (service) => time(service.updated_at),
    Error: (service) => service.error,
  };
  const whenEmpty = ["Nothing is deployed. Try ", h("code", "vulcan service deploy web app.py --port 8000")];
  return table(columns, services, whenEmpty);
}

function serviceFacts(service) {
  const memoryBytes = service.metadata.memory_bytes;
  return facts({
    Runtime: describeRuntime(service),
    Version: service.version,
    Restarts: service.restarts,
    Memory: memoryBytes ? bytes(memoryBytes) : null,
    Port: service.port,
    Node: service.node_id,
    Started: time(service.started_at),
  });
}

function eventTable(events) {
  const columns = {
    Event: (event) => event.event_type.replace("service_", "").replaceAll("_", " "),
    At: (event) => time(event.timestamp),
    Why: (event) => event.payload.error ?? event.payload.limit,
  };
  return table(columns, events);
}

/** Return text such as "python on jail", for a service whose format is "python_source". */
function describeRuntime(service) {
  return `${service.format.replace("_source", "")} on ${service.isolation}`;
}
