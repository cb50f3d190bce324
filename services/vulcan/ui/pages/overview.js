// The first page: counts, charts, what runs, what has failed, and the nodes.

import { barChart } from "../charts.js";
import { fill, h } from "../dom.js";
import { bytes, duration } from "../format.js";
import { badge, card, heading, notice, select, table } from "../widgets.js";
import { nothingHasRun, workloadTable } from "./workloads.js";

// The server's history has 60 steps, so a span of so many hours has steps of as many minutes.
const STEP_MINUTES = [["1", "Last hour"], ["6", "Last 6 hours"], ["24", "Last day"], ["168", "Last week"]];
const MEBIBYTE = 2 ** 20;

export async function overviewPage(page) {
  const body = h("div.stack");
  const span = select("span", STEP_MINUTES, "1");
  span.ariaLabel = "Time span";
  span.addEventListener("change", () => page.refresh());

  await page.live(async () => {
    const [stats, { steps }, { nodes }, running, failed] = await Promise.all([
      page.json("v1/stats"),
      page.json(`v1/stats/history?step_minutes=${span.value}`),
      page.json("v1/nodes"),
      page.json("v1/workloads?status=running&limit=5"),
      page.json("v1/workloads?status=failed&limit=5"),
    ]);
    fill(
      body,
      stats.total === 0 && notice(nothingHasRun(), "busy"),
      tiles(stats),
      charts(steps, Number(span.value)),
      running.total > 0 && card("Running now", workloadTable(running.workloads)),
      failed.total > 0 && card("Latest failures", workloadTable(failed.workloads)),
      card("Nodes", nodeTable(nodes)),
    );
  });
  return [heading("Overview", { actions: span }), body];
}

function tiles(stats) {
  function countTile(title, status) {
    const count = stats.by_status[status] ?? 0;
    return h("a.card.tile", { href: `#/workloads?status=${status}` }, title, h("strong", count.toLocaleString()));
  }

  return h(
    "div.tiles",
    countTile("Running", "running"),
    countTile("Pending", "pending"),
    countTile("Completed", "completed"),
    countTile("Failed", "failed"),
    h("div.card.tile", "Mean run time", h("strong", duration(stats.avg_duration_ms))),
  );
}

function charts(steps, stepMinutes) {
  const throughput = [{ name: "started per minute", tone: "busy", valueAt: (step) => step.started / stepMinutes }];
  const queueWait = [{ name: "mean wait", tone: "wary", valueAt: (step) => step.avg_wait_ms }];
  const outcomes = [
    { name: "completed", tone: "good", valueAt: (step) => step.completed },
    { name: "failed", tone: "bad", valueAt: (step) => step.failed },
    { name: "killed", tone: "wary", valueAt: (step) => step.killed },
  ];
  return h(
    "div.columns",
    card("Throughput", barChart("Throughput", steps, throughput)),
    card("Queue wait", barChart("Queue wait", steps, queueWait, duration)),
    card("Outcomes", barChart("Outcomes", steps, outcomes)),
  );
}

function nodeTable(nodes) {
  const columns = {
    Node: (node) => h("span.mono", node.id),
    // A ready job is neutral, but a ready node is good.
    Status: (node) => (node.status === "ready" ? badge(node.status, "good") : badge(node.status)),
    Role: (node) => node.role.replace("_", " "),
    Backends: (node) => node.backends.map((backend) => backend.name).join(", "),
    Slots: (node) => node.max_concurrency,
    "CPUs on offer": (node) => node.cpus,
    Memory: (node) => bytes(node.mem_mb * MEBIBYTE),
    Version: (node) => node.version,
  };
  return table(columns, nodes, "No executor has started.");
}
