// Bars over time, and a graph of jobs.

import { h, toneOf } from "./dom.js";

const WIDTH = 360, HEIGHT = 150, LEFT = 52, TOP = 8, BOTTOM = 22;

/** The smallest round number that is at least this, and whose half is round too. */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return [2, 4, 6, 8, 10].map((each) => each * power).find((each) => each >= value);
}

/** Each of `series` is [name, tone, value of a step]. They are stacked. */
export function bars(label, steps, series, format = (value) => value.toLocaleString()) {
  const total = (step) => series.reduce((sum, [, , value]) => sum + value(step), 0);
  const top = roundUp(Math.max(...steps.map(total))), slot = (WIDTH - LEFT) / steps.length;
  const y = (value) => TOP + (HEIGHT - TOP - BOTTOM) * (1 - value / top);
  const spansDays = new Date(steps.at(-1).time) - new Date(steps[0].time) > 864e5;
  const clock = (step) => new Date(step.time).toLocaleString([], spansDays ? { weekday: "short", hour: "numeric" } : { timeStyle: "short" });
  const column = (step, at) => {
    let below = 0;
    return series.filter(([, , value]) => value(step) > 0).map(([name, tone, value]) => {
      const height = Math.max(1, y(0) - y(value(step))), box = { x: LEFT + at * slot, y: y(below) - height, width: slot * 0.8, height };
      below += value(step);
      return h(`rect.${tone}`, box, h("title", `${clock(step)}: ${format(value(step))} ${name}`));
    });
  };
  const rule = (value) => [
    h("line", { x1: LEFT, x2: WIDTH, y1: y(value), y2: y(value) }),
    h("text", { x: LEFT - 6, y: y(value) + 4, "text-anchor": "end" }, format(value)),
  ];
  const ticks = [[steps[0], LEFT, "start"], [steps[steps.length >> 1], (LEFT + WIDTH) / 2, "middle"], [steps.at(-1), WIDTH, "end"]];
  const drawn = [[0, top / 2, top].map(rule), steps.map(column), ticks.map(([step, x, end]) => h("text", { x, y: HEIGHT - 5, "text-anchor": end }, clock(step)))];
  return [
    h("svg.chart", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${label}, at most ${format(Math.max(...steps.map(total)))}` }, drawn),
    h("div.row.legend", series.map(([name, tone]) => h(`span.${tone}`, name))),
  ];
}

const BOX = { width: 164, height: 42, across: 60, down: 12 }, NAME_CHARACTERS = 19;

/** Each job goes in the column after the last of those before it, level with them as far as may be. */
function columnsOf(jobs) {
  const known = new Set(jobs.map((job) => job.id)), rows = new Map(), columns = [];
  for (let rest = jobs; rest.length; rest = rest.filter((job) => !rows.has(job.id))) {
    const due = rest.filter((job) => job.depends_on.every((id) => rows.has(id) || !known.has(id)));
    const level = (job) => job.depends_on.reduce((sum, id) => sum + (rows.get(id) ?? 0), 0) / (job.depends_on.length || 1);
    // What is left of a cycle goes in one column.
    const column = (due.length ? due : rest).toSorted((a, b) => level(a) - level(b));
    column.forEach((job, at) => rows.set(job.id, at - (column.length - 1) / 2));
    columns.push(column);
  }
  return [columns, rows];
}

export function graph(jobs) {
  const [columns, rows] = columnsOf(jobs), tallest = Math.max(...columns.map((each) => each.length));
  const place = (job, at) => [job.id, [2 + at * (BOX.width + BOX.across), 2 + (rows.get(job.id) + (tallest - 1) / 2) * (BOX.height + BOX.down)]];
  const places = new Map(columns.flatMap((column, at) => column.map((job) => place(job, at))));
  const edge = ([x1, y1], [x2, y2]) => {
    const [from, start, end] = [x1 + BOX.width, y1 + BOX.height / 2, y2 + BOX.height / 2];
    return `M${from} ${start}H${x2 - BOX.across}C${x2 - BOX.across / 2} ${start} ${x2 - BOX.across / 2} ${end} ${x2} ${end}`;
  };
  const edges = jobs.flatMap((job) => job.depends_on.filter((id) => places.has(id)).map((id) => edge(places.get(id), places.get(job.id))));
  const box = (job) => {
    const [x, y] = places.get(job.id), letters = [...job.name];
    return h(
      `svg:a.${toneOf(job.status)}`,
      { href: job.workload_id && `#/workloads/${job.workload_id}`, "data-status": job.status },
      h("title", `${job.name}: ${job.error || job.status}`),
      h("rect", { x, y, width: BOX.width, height: BOX.height, rx: 7 }),
      h("text.name", { x: x + 10, y: y + 18 }, letters.length > NAME_CHARACTERS ? `${letters.slice(0, NAME_CHARACTERS - 1).join("")}…` : job.name),
      h("text", { x: x + 10, y: y + 33 }, job.status + (job.attempt > 1 ? `, attempt ${job.attempt}` : "")),
    );
  };
  const size = { width: columns.length * (BOX.width + BOX.across) - BOX.across + 4, height: tallest * (BOX.height + BOX.down) - BOX.down + 4 };
  return h("div.scroll", h("svg.graph", { ...size, role: "group", "aria-label": "The jobs, from left to right" }, h("path", { d: edges.join("") }), jobs.map(box)));
}
