// Draws stacked bars over time.

import { h } from "./dom.js";

// These are in the units of the SVG's viewBox. The margins hold the labels of the axes.
const WIDTH = 360;
const HEIGHT = 150;
const MARGIN = { left: 52, top: 8, bottom: 22 };
// A bar fills this share of its step's width.
const BAR_SHARE = 0.8;
const DAY_MS = 24 * 60 * 60 * 1000;

/**
 * Return a chart with a stack of bars for each step of time, and its legend.
 *
 * Each of `series` is { name, tone, valueAt }, where `valueAt` gives its value for a step. `format` writes a value.
 */
export function barChart(label, steps, series, format = (value) => value.toLocaleString()) {
  const totals = steps.map((step) => series.reduce((sum, { valueAt }) => sum + valueAt(step), 0));
  const highest = Math.max(...totals);
  const axes = makeAxes(steps, highest, format);
  const chart = h(
    "svg.chart",
    { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": `${label}, at most ${format(highest)}` },
    [0, axes.top / 2, axes.top].map((value) => gridLine(axes, value)),
    steps.map((step, index) => stackOfBars(axes, series, step, index)),
    timeLabels(axes, steps),
  );
  const legend = h("div.row.legend", series.map(({ name, tone }) => h(`span.${tone}`, name)));
  return [chart, legend];
}

/** Return where values and steps go on a chart, and how they are written. */
function makeAxes(steps, highest, formatValue) {
  const top = roundUp(highest);
  const plotHeight = HEIGHT - MARGIN.top - MARGIN.bottom;
  const stepWidth = (WIDTH - MARGIN.left) / steps.length;
  const spansDays = new Date(steps.at(-1).time) - new Date(steps[0].time) > DAY_MS;
  const timeStyle = spansDays ? { weekday: "short", hour: "numeric" } : { timeStyle: "short" };
  return {
    top,
    stepWidth,
    x: (index) => MARGIN.left + index * stepWidth,
    y: (value) => MARGIN.top + plotHeight * (1 - value / top),
    formatValue,
    formatTime: (step) => new Date(step.time).toLocaleString([], timeStyle),
  };
}

/** Return the smallest round number that is at least `value`, and whose half is round too. */
function roundUp(value) {
  const powerOfTen = 10 ** Math.floor(Math.log10(Math.max(value, 1)));
  return [2, 4, 6, 8, 10].map((factor) => factor * powerOfTen).find((round) => round >= value);
}

function gridLine(axes, value) {
  const y = axes.y(value);
  return [
    h("line", { x1: MARGIN.left, x2: WIDTH, y1: y, y2: y }),
    h("text", { x: MARGIN.left - 6, y: y + 4, "text-anchor": "end" }, axes.formatValue(value)),
  ];
}

function stackOfBars(axes, series, step, index) {
  const bars = [];
  let stacked = 0;
  for (const { name, tone, valueAt } of series) {
    const value = valueAt(step);
    if (value > 0) {
      // Even the smallest value must be seen.
      const height = Math.max(1, axes.y(0) - axes.y(value));
      const shape = { x: axes.x(index), y: axes.y(stacked) - height, width: axes.stepWidth * BAR_SHARE, height };
      const tooltip = h("title", `${axes.formatTime(step)}: ${axes.formatValue(value)} ${name}`);
      bars.push(h(`rect.${tone}`, shape, tooltip));
      stacked += value;
    }
  }
  return bars;
}

function timeLabels(axes, steps) {
  const label = (step, x, anchor) => h("text", { x, y: HEIGHT - 5, "text-anchor": anchor }, axes.formatTime(step));
  return [
    label(steps[0], MARGIN.left, "start"),
    label(steps[Math.floor(steps.length / 2)], (MARGIN.left + WIDTH) / 2, "middle"),
    label(steps.at(-1), WIDTH, "end"),
  ];
}
