// The list of workloads, with its filters.

import { WORKLOAD_RUNTIMES } from "../catalog.js";
import { fill, h } from "../dom.js";
import { duration, pairs, time } from "../format.js";
import { pageQuery, pager } from "../paging.js";
import { badge, field, heading, idLink, link, notice, select, table } from "../widgets.js";

const STATUSES = ["pending", "running", "completed", "failed", "killed"];

export async function workloadsPage(page, firstQuery) {
  let query = firstQuery;
  const list = h("div.card.stack");
  const form = filterForm(query, (newQuery) => {
    query = newQuery;
    // Setting location.hash would draw the whole page again, and take the focus from the form.
    history.replaceState(null, "", `#/workloads?${query}`);
    page.refresh();
  });

  await page.live(async () => {
    try {
      const { workloads, total } = await page.json(`v1/workloads?${pageQuery(query)}`);
      const whenEmpty = query.size ? "No workload matches." : nothingHasRun();
      fill(list, workloadTable(workloads, whenEmpty), pager("workloads", query, workloads.length, total));
    } catch (error) {
      // The form must stay, so that the reader can correct a bad filter.
      if (error.status !== 400) throw error;
      fill(list, notice(error.message));
    }
  });
  return [heading("Workloads"), form, list];
}

export function workloadTable(workloads, whenEmpty) {
  const columns = {
    Workload: (workload) => idLink("workloads", workload.id),
    Status: (workload) => badge(workload.status),
    Runtime: (workload) => `${workload.runtime} on ${workload.isolation}`,
    Created: (workload) => time(workload.created_at),
    Took: (workload) => duration(workload.duration_ms),
    Labels: (workload) => pairs(workload.labels),
    Error: (workload) => workload.error,
  };
  return table(columns, workloads, whenEmpty);
}

/** Return the words for a tenant that has no workloads. */
export function nothingHasRun() {
  return ["Nothing has run yet. Try the ", link("playground", "playground"), "."];
}

/** Return a form that starts with the filters in `query`, and calls `onChange` with each new query. */
function filterForm(query, onChange) {
  function applyFilters(event) {
    event.preventDefault();
    const filledIn = [...new FormData(event.currentTarget)].filter(([, value]) => value !== "");
    onChange(new URLSearchParams(filledIn));
  }

  return h(
    "form.row.fields",
    { onsubmit: applyFilters, onchange: applyFilters },
    field("Status", select("status", ["", ...STATUSES], query.get("status"))),
    field("Runtime", select("runtime", ["", ...WORKLOAD_RUNTIMES], query.get("runtime"))),
    field("Label", h("input", { name: "label", placeholder: "key=value", value: query.get("label") })),
  );
}
