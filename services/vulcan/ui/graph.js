// Draws a workflow's jobs as boxes, with lines from each job to those that depend on it.
//
// A job goes in the column after the last of its dependencies. Each column is centred on one middle line, and is sorted
// by the mean row of its jobs' dependencies, so that few lines cross.

import { h } from "./dom.js";
import { toneOf } from "./widgets.js";

// These are in pixels.
const BOX = { width: 164, height: 42 };
const GAP = { across: 60, down: 12 };
const MARGIN = 2;
const COLUMN_WIDTH = BOX.width + GAP.across;
const ROW_HEIGHT = BOX.height + GAP.down;

const MAX_NAME_CHARACTERS = 19;

/** Return the graph of one or more jobs. A dependency that is not among them is ignored. */
export function jobGraph(jobs) {
  const columns = arrangeInColumns(jobs);
  const tallest = Math.max(...columns.map((column) => column.length));
  const corners = placeBoxes(columns, tallest);
  const edges = jobs.flatMap((job) => {
    const dependencies = job.depends_on.filter((id) => corners.has(id));
    return dependencies.map((id) => edgePath(corners.get(id), corners.get(job.id)));
  });
  const attributes = {
    width: columns.length * COLUMN_WIDTH - GAP.across + 2 * MARGIN,
    height: tallest * ROW_HEIGHT - GAP.down + 2 * MARGIN,
    role: "group",
    "aria-label": "The jobs, from left to right",
  };
  const boxes = jobs.map((job) => jobBox(job, corners.get(job.id)));
  return h("div.scroll", h("svg.graph", attributes, h("path", { d: edges.join("") }), boxes));
}

/** Return the columns from left to right, each with its jobs from top to bottom. */
function arrangeInColumns(jobs) {
  const shownIds = new Set(jobs.map((job) => job.id));
  // This has the row of each job that is in a column. Rows count from the middle line, so those above it are negative.
  const rows = new Map();
  const isDue = (job) => job.depends_on.every((id) => rows.has(id) || !shownIds.has(id));

  function meanRowOfDependencies(job) {
    if (job.depends_on.length === 0) return 0;
    return job.depends_on.reduce((sum, id) => sum + (rows.get(id) ?? 0), 0) / job.depends_on.length;
  }

  const columns = [];
  let remaining = jobs;
  while (remaining.length > 0) {
    const due = remaining.filter(isDue);
    // If no job is due, there is a cycle, and all that remain go in one column.
    const members = due.length > 0 ? due : remaining;
    const column = members.toSorted((a, b) => meanRowOfDependencies(a) - meanRowOfDependencies(b));
    column.forEach((job, index) => rows.set(job.id, index - (column.length - 1) / 2));
    columns.push(column);
    remaining = remaining.filter((job) => !rows.has(job.id));
  }
  return columns;
}

/** Return the top left corner of each job's box, by the job's id. */
function placeBoxes(columns, tallest) {
  const corners = new Map();
  columns.forEach((column, columnIndex) => {
    const firstRow = (tallest - column.length) / 2;
    column.forEach((job, index) => {
      corners.set(job.id, { x: MARGIN + columnIndex * COLUMN_WIDTH, y: MARGIN + (firstRow + index) * ROW_HEIGHT });
    });
  });
  return corners;
}

/** Return the SVG path between two boxes. It runs straight to the gap before the second box, and curves within that. */
function edgePath(from, to) {
  const startY = from.y + BOX.height / 2;
  const endY = to.y + BOX.height / 2;
  const middleOfGap = to.x - GAP.across / 2;
  const straight = `M${from.x + BOX.width} ${startY}H${to.x - GAP.across}`;
  const curve = `C${middleOfGap} ${startY} ${middleOfGap} ${endY} ${to.x} ${endY}`;
  return straight + curve;
}

function jobBox(job, { x, y }) {
  const status = job.attempt > 1 ? `${job.status}, attempt ${job.attempt}` : job.status;
  return h(
    `svg:a.${toneOf(job.status)}`,
    { href: job.workload_id && `#/workloads/${job.workload_id}`, "data-status": job.status },
    h("title", `${job.name}: ${job.error || job.status}`),
    h("rect", { x, y, width: BOX.width, height: BOX.height, rx: 7 }),
    h("text.name", { x: x + 10, y: y + 18 }, shorten(job.name)),
    h("text", { x: x + 10, y: y + 33 }, status),
  );
}

function shorten(name) {
  const characters = [...name];
  if (characters.length <= MAX_NAME_CHARACTERS) return name;
  return `${characters.slice(0, MAX_NAME_CHARACTERS - 1).join("")}…`;
}
