import { bars } from "../charts.js";
import { badge, bytes, card, duration, fill, h, heading, link, notice, select, table } from "../dom.js";
import { workloadTable } from "./workloads.js";

const SPANS = [["1", "Last hour"], ["6", "Last 6 hours"], ["24", "Last day"], ["168", "Last week"]];

export async function overview(page) {
  const body = h("div.stack"), span = select("span", SPANS, "1");
  span.ariaLabel = "Time span";
  span.addEventListener("change", () => page.refresh());
  await page.live(async () => {
    const paths = ["stats", `stats/history?step_minutes=${span.value}`, "nodes", "workloads?status=running&limit=5", "workloads?status=failed&limit=5"];
    const [stats, { steps }, { nodes }, running, failed] = await Promise.all(paths.map((path) => page.json(`v1/${path}`)));
    const tile = (name, status) => h("a.card.tile", { href: `#/workloads?status=${status}` }, name, h("strong", (stats.by_status[status] ?? 0).toLocaleString()));
    const outcomes = [["completed", "good"], ["failed", "bad"], ["killed", "wary"]].map(([name, tone]) => [name, tone, (step) => step[name]]);
    fill(
      body,
      !stats.total && notice(["Nothing has run yet. Try the ", link("playground", "playground"), "."], "busy"),
      h("div.tiles", tile("Running", "running"), tile("Pending", "pending"), tile("Completed", "completed"), tile("Failed", "failed"),
        h("div.card.tile", "Mean run time", h("strong", duration(stats.avg_duration_ms)))),
      h("div.columns",
        card("Throughput", bars("Throughput", steps, [["started per minute", "busy", (step) => step.started / span.value]])),
        card("Queue wait", bars("Queue wait", steps, [["mean wait", "wary", (step) => step.avg_wait_ms]], duration)),
        card("Outcomes", bars("Outcomes", steps, outcomes))),
      running.total > 0 && card("Running now", workloadTable(running.workloads)),
      failed.total > 0 && card("Latest failures", workloadTable(failed.workloads)),
      card("Nodes", nodeTable(nodes)),
    );
  });
  return [heading("Overview", "", span), body];
}

const nodeTable = (nodes) => table({
  Node: (node) => h("span.mono", node.id),
  Status: (node) => badge(node.status, node.status === "ready" ? "good" : undefined),
  Role: (node) => node.role.replace("_", " "),
  Backends: (node) => node.backends.map((each) => each.name).join(", "),
  Slots: (node) => node.max_concurrency,
  "CPUs on offer": (node) => node.cpus,
  Memory: (node) => bytes(node.mem_mb * 2 ** 20),
  Version: (node) => node.version,
}, nodes, "No executor has started.");
