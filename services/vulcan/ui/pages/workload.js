// The page of one workload.

import { fill, h } from "../dom.js";
import { duration, pairs, time } from "../format.js";
import { card, facts, heading, idLink, meter, notice, table } from "../widgets.js";
import { casesCard, verdictBadge } from "./cases.js";
import { inputBox } from "./input-box.js";
import { artifactsCard, followOutput, killButton, warnings } from "./results.js";

const MAX_CODE_CHARACTERS = 200_000;

export async function workloadPage(page, id) {
  const path = `v1/workloads/${id}`;
  const top = h("div.stack");
  const output = followOutput(page, id);
  const input = inputBox(page, id, output);
  const artifacts = h("div");
  const cases = h("div");
  const code = h("div");
  const about = h("div");
  const resources = h("div");
  const timeline = h("div");

  async function runAgain() {
    const rerun = await page.json(`${path}/rerun`, { method: "POST" });
    location.hash = `#/workloads/${rerun.id}`;
  }

  await page.live(async () => {
    const workload = await page.json(path);
    const { events } = await page.json(`${path}/events`);
    const isFinished = Boolean(workload.finished_at);
    const action = isFinished ? page.button("Run again", runAgain) : killButton(page, id);
    fill(top, heading(workload.id, { status: workload.status, actions: action }), warnings(workload));
    fill(about, aboutCard(workload));
    fill(resources, resourcesCard(workload));
    fill(timeline, timelineCard(events));
    input.hidden = workload.stdin !== "open";
    if (isFinished) {
      output.whenEmpty = "It printed nothing.";
      fill(cases, casesCard(page, workload));
      fill(artifacts, await artifactsCard(page, id));
    }
    return !isFinished;
  });
  // The program may be large, so the page does not wait for it.
  page.json(`${path}/program`).then(
    (program) => fill(code, codeCard(program)),
    (error) => fill(code, notice(error.message)),
  );

  const left = h("div.stack", cases, card("Output", h("div.stack", output.element, input)), artifacts, code);
  const right = h("div.stack", about, resources, timeline);
  return [top, h("div.columns.wide", left, right)];
}

function aboutCard(workload) {
  // Anyone can set this label, so it is linked only if it could be a workflow's id.
  const workflowId = workload.labels.workflow;
  const values = {
    Runtime: `${workload.runtime} on ${workload.isolation}`,
    Environment: workload.environment ?? workload.image,
    Verdict: workload.verdict && verdictBadge(workload.verdict),
    Exit: workload.signal ?? workload.exit_code,
    Reason: workload.reason,
    Attempt: workload.attempt > 1 && workload.attempt,
    Node: workload.node_id,
    Created: time(workload.created_at),
    "Not before": time(workload.not_before),
    "Waiting for": workload.waiting_for,
    Progress: workload.progress && pairs(workload.progress),
    Labels: pairs(workload.labels),
    Workflow: /^\d+$/.test(workflowId) && idLink("workflows", workflowId),
    "Rerun of": workload.rerun_of && idLink("workloads", workload.rerun_of),
  };
  return card("About", facts(values));
}

function resourcesCard(workload) {
  if (workload.case_count) return card("Limits for each case", facts(caseLimits(workload)));
  const ms = runTimeMs(workload);
  const values = {
    Time: meter(ms, workload.timeout_s * 1000, `${duration(ms)} of ${workload.timeout_s} s`),
    Memory: memoryUse(workload),
    CPU: cpuUse(workload),
    "CPU time limit": workload.cpu_time_ms && duration(workload.cpu_time_ms),
    "Limits reached": workload.limits_reached.join(", "),
  };
  return card("Resources", facts(values));
}

function caseLimits(workload) {
  return {
    "CPU time": workload.cpu_time_ms && duration(workload.cpu_time_ms),
    "Wall time": `${workload.timeout_s} s`,
    Memory: `${workload.mem_limit} MB`,
    Reached: workload.limits_reached.join(", "),
  };
}

/** Return how long a workload ran, or has run so far. */
function runTimeMs(workload) {
  if (workload.duration_ms != null) return workload.duration_ms;
  if (workload.status !== "running") return 0;
  // This browser's clock may be behind the server's.
  return Math.max(0, Date.now() - new Date(workload.started_at));
}

function memoryUse({ peak_mem_mb: peak, mem_limit: limit }) {
  if (peak == null) return `at most ${limit} MB`;
  return meter(peak, limit, `${peak} of ${limit} MB`);
}

function cpuUse({ cpu_ms: usedMs, cpu_limit: limit }) {
  if (usedMs == null) return `at most ${limit}`;
  return `${duration(usedMs)} on at most ${limit}`;
}

function timelineCard(events) {
  const first = events[0];

  function when(event) {
    if (event === first) return time(event.time);
    const sinceFirstMs = new Date(event.time) - new Date(first.time);
    return `+${duration(Math.max(0, sinceFirstMs))}`;
  }

  const columns = {
    Event: (event) => event.type.replace("workload.", "").replace("_", " "),
    At: when,
    By: (event) => event.actor,
  };
  return card("Timeline", table(columns, withoutRepeatedInput(events)));
}

/** Return the events with only the first of each run of writes to stdin, of which there may be thousands. */
function withoutRepeatedInput(events) {
  const isInput = (event) => event?.type === "workload.input_sent";
  return events.filter((event, index) => !(isInput(event) && isInput(events[index - 1])));
}

function codeCard(program) {
  const source = program.code && h("pre", { tabindex: 0 }, program.code.slice(0, MAX_CODE_CHARACTERS));
  const values = {
    Entry: program.entry,
    Command: program.command.join(" "),
    "Compiler flags": program.compiler_args.join(" "),
    Arguments: program.args.join(" "),
    Variables: pairs(program.env),
    Files: program.files.join(", "),
  };
  return card("Code", h("div.stack", source, facts(values)));
}
