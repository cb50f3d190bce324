// A page on which to write a program and run it.

import { SAMPLES } from "../catalog.js";
import { fill, h } from "../dom.js";
import { duration } from "../format.js";
import { badge, card, empty, field, heading, idLink, notice, select } from "../widgets.js";
import { artifactsCard, followOutput, killButton, warnings } from "./results.js";

export async function playgroundPage(page) {
  const backends = await page.json("v1/backends");
  const supported = backends.flatMap((backend) => backend.capabilities.supported_runtimes);
  const runtimes = Object.keys(SAMPLES).filter((name) => supported.includes(name));
  if (runtimes.length === 0) {
    return [heading("Playground"), notice("No node offers a backend. See `vulcan doctor`.")];
  }

  const hint = "Run the program to see its output. Images that it saves in out/ are shown too.";
  const result = h("div.stack", card("Output", empty(hint)));
  const isolations = ["auto", ...backends.map((backend) => backend.name)];
  const form = programForm(page, runtimes, isolations, async (request) => {
    const workload = await page.json("v1/workloads/async", { method: "POST", body: request });
    await showRun(page, workload.id, result);
  });
  return [heading("Playground"), h("div.columns", form, result)];
}

/** Return the form with the program and its options. To run it, the form calls `submit` with a workload's request. */
function programForm(page, runtimes, isolations, submit) {
  const runtime = select("runtime", runtimes, sessionStorage.getItem("runtime"));
  const isolation = select("isolation", isolations);
  const timeout = h("input", { type: "number", min: 1, placeholder: "default" });
  const code = codeEditor(runtime);
  const input = h("textarea", { rows: 2, spellcheck: "false" });
  const runButton = h("button.primary", { title: "Ctrl+Enter" }, "Run");

  function onsubmit(event) {
    event.preventDefault();
    const request = {
      runtime: runtime.value,
      isolation: isolation.value,
      code: code.value,
      input: input.value,
      resources: { timeout_s: Number(timeout.value) || null },
    };
    page.act(runButton, () => submit(request));
  }

  function onkeydown(event) {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.currentTarget.requestSubmit();
  }

  const options = h(
    "div.row.fields",
    field("Runtime", runtime),
    field("Isolation", isolation),
    field("Time limit, s", timeout),
    h("span.grow"),
    runButton,
  );
  return h("form.card.stack", { onsubmit, onkeydown }, options, field("Code", code), field("Input", input));
}

/** Return a text area that has a draft for each choice of the `runtime` menu. The drafts last as long as the tab. */
function codeEditor(runtime) {
  const editor = h("textarea", { rows: 18, wrap: "off", spellcheck: "false", "data-first": true });
  const draftKey = () => `code ${runtime.value}`;

  function loadDraft() {
    sessionStorage.setItem("runtime", runtime.value);
    editor.value = sessionStorage.getItem(draftKey()) ?? SAMPLES[runtime.value];
  }

  runtime.addEventListener("change", loadDraft);
  editor.addEventListener("input", () => sessionStorage.setItem(draftKey(), editor.value));
  loadDraft();
  return editor;
}

/** Show a workload in the element `result`, and keep it current until it finishes or a later run takes its place. */
async function showRun(page, id, result) {
  const state = h("div.stack");
  const artifacts = h("div");
  result.replaceChildren(card("Output", h("div.stack", state, followOutput(page, id).element)), artifacts);

  await page.live(async () => {
    const workload = await page.json(`v1/workloads/${id}`);
    const isFinished = Boolean(workload.finished_at);
    const summary = h(
      "div.row",
      badge(workload.status),
      idLink("workloads", id),
      h("span.grow"),
      isFinished ? duration(workload.duration_ms) : killButton(page, id),
    );
    fill(state, summary, warnings(workload));
    if (isFinished) fill(artifacts, await artifactsCard(page, id));
    return !isFinished && state.isConnected;
  });
}
