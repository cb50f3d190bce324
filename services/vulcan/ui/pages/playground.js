import { badge, card, duration, empty, field, fill, h, heading, idLink, notice, select } from "../dom.js";
import { artifactsOf, outputOf, warnings } from "./workload.js";

const SAMPLES = {
  python: 'import time\n\nfor n in range(1, 4):\n    print(f"step {n}", flush=True)\n    time.sleep(0.3)\nprint(6 * 7)\n',
  node: "console.log(`Node ${process.version} says`, 6 * 7);\n",
  bash: "uname -sr\nid\nls /workspace\n",
  go: 'package main\n\nimport "fmt"\n\nfunc main() { fmt.Println(6 * 7) }\n',
  wasm: '(module\n  (func (export "_start")))\n',
};

export async function playground(page) {
  const backends = await page.json("v1/backends");
  const offered = Object.keys(SAMPLES).filter((name) => backends.some((each) => each.capabilities.supported_runtimes.includes(name)));
  if (!offered.length) return [heading("Playground"), notice("No node offers a backend. See `vulcan doctor`.")];
  const runtime = select("runtime", offered, sessionStorage.getItem("runtime"));
  const isolation = select("isolation", ["auto", ...backends.map((each) => each.name)]);
  const timeout = h("input", { type: "number", min: 1, placeholder: "default" });
  const [code, input] = [h("textarea", { rows: 18, wrap: "off", spellcheck: "false", "data-first": true }), h("textarea", { rows: 2, spellcheck: "false" })];
  const result = h("div.stack", card("Output", empty("Run the program to see its output. Images that it saves in out/ are shown too.")));
  const load = () => {
    sessionStorage.setItem("runtime", runtime.value);
    code.value = sessionStorage.getItem(`code ${runtime.value}`) ?? SAMPLES[runtime.value];
  };
  runtime.addEventListener("change", load);
  code.addEventListener("input", () => sessionStorage.setItem(`code ${runtime.value}`, code.value));
  load();

  const run = h("button.primary", { title: "Ctrl+Enter" }, "Run");
  const onsubmit = (event) => {
    event.preventDefault();
    const body = { runtime: runtime.value, isolation: isolation.value, code: code.value, input: input.value, resources: { timeout_s: Number(timeout.value) || null } };
    page.act(run, async () => watch(page, (await page.json("v1/workloads/async", { method: "POST", body })).id, result));
  };
  const onkeydown = (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && event.currentTarget.requestSubmit();
  const options = h("div.row.fields", field("Runtime", runtime), field("Isolation", isolation), field("Time limit, s", timeout), h("span.grow"), run);
  return [heading("Playground"), h("div.columns", h("form.card.stack", { onsubmit, onkeydown }, options, field("Code", code), field("Input", input)), result)];
}

async function watch(page, id, result) {
  const [state, files, path] = [h("div.stack"), h("div"), `v1/workloads/${id}`];
  result.replaceChildren(card("Output", h("div.stack", state, outputOf(page, id))), files);
  await page.live(async () => {
    const it = await page.json(path);
    const end = it.finished_at ? duration(it.duration_ms) : page.button("Kill", () => page.json(path, { method: "DELETE" }), "danger");
    fill(state, h("div.row", badge(it.status), idLink("workloads", id), h("span.grow"), end), warnings(it));
    if (it.finished_at) fill(files, await artifactsOf(page, id));
    return !it.finished_at && state.isConnected;
  });
}
