import { badge, duration, field, fill, h, heading, idLink, link, notice, pairs, select, table, time } from "../dom.js";

const PAGE = 25;

export const workloadTable = (rows, whenEmpty) => table({
  Workload: (each) => idLink("workloads", each.id),
  Status: (each) => badge(each.status),
  Runtime: (each) => `${each.runtime} on ${each.isolation}`,
  Created: (each) => time(each.created_at),
  Took: (each) => duration(each.duration_ms),
  Labels: (each) => pairs(each.labels),
  Error: (each) => each.error,
}, rows, whenEmpty);

/** Newer and older, for any list that takes an offset. */
export function pager(section, query, shown, total) {
  const offset = Number(query.get("offset")) || 0;
  const to = (at, text) => link(`${section}?${new URLSearchParams({ ...Object.fromEntries(query), offset: Math.max(0, at) })}`, text);
  const place = h("span.quiet.grow", shown > 0 && `${offset + 1} to ${offset + shown} of ${total.toLocaleString()}`);
  return (offset > 0 || shown < total) && h("div.row", place, offset > 0 && to(offset - PAGE, "← Newer"), offset + shown < total && to(offset + PAGE, "Older →"));
}

export const paged = (query) => `limit=${PAGE}&${query}`;

export async function workloads(page, query) {
  const list = h("div.card.stack");
  const filter = (event) => {
    event.preventDefault();
    query = new URLSearchParams([...new FormData(form)].filter(([, value]) => value));
    history.replaceState(null, "", `#/workloads?${query}`);
    page.refresh();
  };
  const form = h(
    "form.row.fields",
    { onsubmit: filter, onchange: filter },
    field("Status", select("status", ["", "pending", "running", "completed", "failed", "killed"], query.get("status"))),
    field("Runtime", select("runtime", ["", "python", "node", "bash", "go", "wasm", "oci"], query.get("runtime"))),
    field("Label", h("input", { name: "label", placeholder: "key=value", value: query.get("label") })),
  );
  await page.live(async () => {
    try {
      const found = await page.json(`v1/workloads?${paged(query)}`);
      const none = query.size ? "No workload matches." : ["Nothing has run yet. Try the ", link("playground", "playground"), "."];
      fill(list, workloadTable(found.workloads, none), pager("workloads", query, found.workloads.length, found.total));
    } catch (error) {
      if (error.status !== 400) throw error;
      fill(list, notice(error.message));
    }
  });
  return [heading("Workloads"), form, list];
}
