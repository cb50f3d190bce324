// Shows how each of a workload's cases went.

import { fill, h } from "../dom.js";
import { duration } from "../format.js";
import { badge, card, notice, table } from "../widgets.js";

const TONES = { accepted: "good", skipped: "" };

/** Return a card with a row for each case, or null if the workload has none to show. A case's name opens its output. */
export function casesCard(page, workload) {
  if (!workload.cases) return null;
  const details = h("div.stack");

  function outputButton(testCase) {
    if (!testCase.stdout && !testCase.stderr) return testCase.name;
    return page.button(testCase.name, () => fill(details, output(testCase)), { style: "link" });
  }

  const columns = {
    Case: outputButton,
    Verdict: ({ verdict }) => verdictBadge(verdict),
    CPU: ({ cpu_ms: cpuMs }) => cpuMs != null && duration(cpuMs),
    Memory: ({ peak_mem_mb: peak }) => peak != null && `${peak} MB`,
    Why: ({ message }) => message,
  };
  const title = `Cases: ${workload.cases_passed} of ${workload.case_count} passed`;
  return card(title, h("div.stack", details, table(columns, workload.cases)));
}

export function verdictBadge(verdict) {
  return badge(verdict.replace("_", " "), TONES[verdict] ?? "bad");
}

function output({ name, stdout, stderr, truncated }) {
  // A Text node keeps a program's output exact.
  const stream = (title, text) => text && [h("h2", `${title} of ${name}`), h("pre", { tabindex: 0 }, new Text(text))];
  return [stream("stdout", stdout), stream("stderr", stderr), truncated && notice("Only the start was kept.", "wary")];
}
