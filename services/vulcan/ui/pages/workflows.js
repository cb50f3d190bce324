import { graph } from "../charts.js";
import { badge, card, empty, fill, h, heading, idLink, link, table, time, toneOf } from "../dom.js";
import { paged, pager } from "./workloads.js";

const MAX_JOBS = 400;

const counts = (it) => h("div.row", Object.entries(it.by_status).sort().map(([status, count]) => badge(`${count} ${status}`, toneOf(status))));

export async function workflows(page, query) {
  const list = h("div.card.stack"), settled = new Map();
  // A workflow's status takes its whole history to know, so one that has ended is asked for once.
  const stateOf = async ({ id, running }) => {
    const state = (!running && settled.get(id)) || (await page.json(`v1/workflows/${id}?limit=1`));
    settled.set(id, ["completed", "failed", "canceled"].includes(state.status) && !state.running && state);
    return state;
  };
  await page.live(async () => {
    const found = await page.json(`v1/workflows?${paged(query)}`);
    const columns = {
      Workflow: (each) => link(`workflows/${each.id}`, each.name),
      Id: (each) => each.id,
      Status: (each) => badge(each.status),
      Jobs: counts,
      User: (each) => each.user,
      Created: (each) => time(each.created_at),
    };
    const none = ["There are no workflows. Try ", h("code", "vulcan workflow run pipeline.yaml")];
    fill(list, table(columns, await Promise.all(found.workflows.map(stateOf)), none), pager("workflows", query, found.workflows.length, found.total));
  });
  return [heading("Workflows"), list];
}

export async function workflow(page, id) {
  const [path, body] = [`v1/workflows/${id}`, h("div.stack")];
  const post = (action) => () => page.json(`${path}/${action}`, { method: "POST" });
  await page.live(async () => {
    const it = await page.json(`${path}?limit=${MAX_JOBS}`);
    const action = it.status === "running" ? page.button("Cancel", post("cancel"), "danger") : it.status !== "completed" && page.button("Run what is left", post("run"));
    const columns = {
      Job: (job) => job.name,
      Status: (job) => badge(job.status),
      Attempt: (job) => job.attempt,
      Workload: (job) => job.workload_id && idLink("workloads", job.workload_id),
      Error: (job) => job.error,
    };
    const file = (name) => page.button(name, () => page.download(`${path}/files?name=${encodeURIComponent(name)}`, name), "link");
    fill(
      body,
      heading(it.name, it.status, action),
      h("div.row", counts(it), h("span.quiet", it.description), it.total > it.jobs.length && h("span.quiet", `The first ${MAX_JOBS} are shown.`)),
      card("", it.jobs.length ? graph(it.jobs) : empty("It has no jobs.")),
      it.jobs.length > 0 && card("Jobs", table(columns, it.jobs)),
      it.files.length > 0 && card("Files", table({ Name: file }, it.files.slice(0, MAX_JOBS))),
    );
  });
  return [body];
}
