// The list of workflows, and the page of one: its graph, jobs and files.

import { fill, h } from "../dom.js";
import { time } from "../format.js";
import { jobGraph } from "../graph.js";
import { pageQuery, pager } from "../paging.js";
import { badge, card, empty, heading, idLink, link, table, toneOf } from "../widgets.js";

// A workflow's page shows at most this many jobs, and as many files.
const MAX_SHOWN = 400;
const ENDED_STATUSES = ["completed", "failed", "canceled"];

export async function workflowsPage(page, query) {
  const list = h("div.card.stack");
  // A workflow's status takes its whole history to know, so the list lacks it. One that has ended is asked for once.
  const endedById = new Map();

  async function withStatus({ id, running }) {
    if (!running && endedById.has(id)) return endedById.get(id);
    const workflow = await page.json(`v1/workflows/${id}?limit=1`);
    if (ENDED_STATUSES.includes(workflow.status) && !workflow.running) {
      endedById.set(id, workflow);
    } else {
      endedById.delete(id);
    }
    return workflow;
  }

  await page.live(async () => {
    const listed = await page.json(`v1/workflows?${pageQuery(query)}`);
    const workflows = await Promise.all(listed.workflows.map(withStatus));
    fill(list, workflowTable(workflows), pager("workflows", query, workflows.length, listed.total));
  });
  return [heading("Workflows"), list];
}

export async function workflowPage(page, id) {
  const path = `v1/workflows/${id}`;
  const body = h("div.stack");
  await page.live(async () => {
    const workflow = await page.json(`${path}?limit=${MAX_SHOWN}`);
    const { jobs, files } = workflow;
    fill(
      body,
      heading(workflow.name, { status: workflow.status, actions: actionButton(page, path, workflow.status) }),
      summaryRow(workflow),
      card("", jobs.length > 0 ? jobGraph(jobs) : empty("It has no jobs.")),
      jobs.length > 0 && card("Jobs", jobTable(jobs)),
      files.length > 0 && card("Files", fileTable(page, path, files.slice(0, MAX_SHOWN))),
    );
  });
  return [body];
}

function workflowTable(workflows) {
  const columns = {
    Workflow: (workflow) => link(`workflows/${workflow.id}`, workflow.name),
    Id: (workflow) => workflow.id,
    Status: (workflow) => badge(workflow.status),
    Jobs: jobCounts,
    User: (workflow) => workflow.user,
    Created: (workflow) => time(workflow.created_at),
  };
  const whenEmpty = ["There are no workflows. Try ", h("code", "vulcan workflow run pipeline.yaml")];
  return table(columns, workflows, whenEmpty);
}

/** Return a badge such as "3 failed" for each status that a workflow's jobs have. */
function jobCounts(workflow) {
  const statuses = Object.keys(workflow.by_status).sort();
  return h("div.row", statuses.map((status) => badge(`${workflow.by_status[status]} ${status}`, toneOf(status))));
}

/** Return the button that cancels or resumes a workflow, or null if it has completed. */
function actionButton(page, path, status) {
  if (status === "completed") return null;
  if (status === "running") {
    return page.button("Cancel", () => page.json(`${path}/cancel`, { method: "POST" }), { style: "danger" });
  }
  return page.button("Run what is left", () => page.json(`${path}/run`, { method: "POST" }));
}

function summaryRow(workflow) {
  return h(
    "div.row",
    jobCounts(workflow),
    h("span.quiet", workflow.description),
    workflow.total > workflow.jobs.length && h("span.quiet", `The first ${MAX_SHOWN} are shown.`),
  );
}

function jobTable(jobs) {
  const columns = {
    Job: (job) => job.name,
    Status: (job) => badge(job.status),
    Attempt: (job) => job.attempt,
    Workload: (job) => job.workload_id && idLink("workloads", job.workload_id),
    Error: (job) => job.error,
  };
  return table(columns, jobs);
}

function fileTable(page, path, names) {
  function downloadButton(name) {
    const download = () => page.download(`${path}/files?name=${encodeURIComponent(name)}`, name);
    return page.button(name, download, { style: "link" });
  }

  return table({ Name: downloadButton }, names);
}
