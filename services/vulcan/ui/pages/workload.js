import { bytes, card, duration, facts, fill, h, heading, idLink, logView, meter, notice, pairs, table, time } from "../dom.js";

const PICTURES = { png: "png", jpg: "jpeg", jpeg: "jpeg", gif: "gif", webp: "webp", svg: "svg+xml" };
const MAX_PICTURES = 12, MAX_PICTURE_BYTES = 8 << 20, MAX_CODE_CHARACTERS = 200_000;

export async function workload(page, id) {
  const path = `v1/workloads/${id}`;
  const [top, about, use, files, events, code] = [h("div.stack"), h("div"), h("div"), h("div"), h("div"), h("div")];
  const output = outputOf(page, id);
  await page.live(async () => {
    const it = await page.json(path), history = await page.json(`${path}/events`);
    const kill = page.button("Kill", () => page.json(path, { method: "DELETE" }), "danger");
    const again = page.button("Run again", async () => (location.hash = `#/workloads/${(await page.json(`${path}/rerun`, { method: "POST" })).id}`));
    fill(top, heading(it.id, it.status, it.finished_at ? again : kill), warnings(it));
    fill(about, card("About", aboutOf(it)));
    fill(use, card("Resources", useOf(it)));
    fill(events, card("Timeline", timeline(history.events)));
    if (it.finished_at) {
      output.dataset.empty = "It printed nothing.";
      fill(files, await artifactsOf(page, id));
    }
    return !it.finished_at;
  });
  page.json(`${path}/program`).then((program) => fill(code, codeOf(program)), (error) => fill(code, notice(error.message)));
  return [top, h("div.columns.wide", h("div.stack", card("Output", output), files, code), h("div.stack", about, use, events))];
}

export const warnings = (it) => [
  notice(it.error),
  it.truncated && notice("The output was cut at the server's limit.", "wary"),
  it.output_expired && notice("Its output is no longer kept.", "wary"),
];

export function outputOf(page, id) {
  const view = logView("Output", "Nothing yet."), decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
  let attempt = 1;
  page.stream(`v1/workloads/${id}/output`, (text) => {
    const chunk = JSON.parse(text);
    if (chunk.attempt > attempt) view.write(`\nAttempt ${(attempt = chunk.attempt)}\n`, "typed");
    for (const { stream, data } of chunk.parts) {
      const raw = typeof data === "string" ? new TextEncoder().encode(data) : Uint8Array.from(atob(data.base64), (each) => each.charCodeAt());
      view.write(decoders[stream].decode(raw, { stream: true }), stream);
    }
  });
  return view;
}

export async function artifactsOf(page, id) {
  const { artifacts } = await page.json(`v1/workloads/${id}/artifacts`);
  const pathOf = (each) => `v1/workloads/${id}/artifacts/${each.path.split("/").map(encodeURIComponent).join("/")}`;
  const typeOf = (each) => Object.entries(PICTURES).find(([ending]) => each.path.toLowerCase().endsWith(`.${ending}`))?.[1];
  // A data: URL has no origin, so even an SVG that is opened on its own can do nothing.
  const picture = (each) => {
    const image = h("img.picture", { alt: each.path }), reader = new FileReader();
    reader.onload = () => (image.src = reader.result);
    const read = async (response) => reader.readAsDataURL(new Blob([await response.blob()], { type: `image/${typeOf(each)}` }));
    page.fetch(pathOf(each)).then(read).catch(() => image.remove());
    return image;
  };
  const columns = { File: (each) => page.button(each.path, () => page.download(pathOf(each), each.path), "link"), Size: (each) => bytes(each.size) };
  const pictures = artifacts.filter((each) => typeOf(each) && each.size <= MAX_PICTURE_BYTES).slice(0, MAX_PICTURES);
  return artifacts.length > 0 && card("Artifacts", table(columns, artifacts), pictures.map(picture));
}

const aboutOf = (it) => facts({
  Runtime: `${it.runtime} on ${it.isolation}`,
  Environment: it.environment ?? it.image,
  Exit: it.signal ?? it.exit_code,
  Reason: it.reason,
  Attempt: it.attempt > 1 && it.attempt,
  Node: it.node_id,
  Created: time(it.created_at),
  "Not before": time(it.not_before),
  "Waiting for": it.waiting_for,
  Progress: it.progress && pairs(it.progress),
  Labels: pairs(it.labels),
  Workflow: /^\d+$/.test(it.labels.workflow) && idLink("workflows", it.labels.workflow),
  "Rerun of": it.rerun_of && idLink("workloads", it.rerun_of),
});

function useOf(it) {
  const ms = it.duration_ms ?? (it.status === "running" ? Math.max(0, Date.now() - new Date(it.started_at)) : 0);
  return facts({
    Time: meter(ms, it.timeout_s * 1000, `${duration(ms)} of ${it.timeout_s} s`),
    Memory: it.peak_mem_mb == null ? `at most ${it.mem_limit} MB` : meter(it.peak_mem_mb, it.mem_limit, `${it.peak_mem_mb} of ${it.mem_limit} MB`),
    CPU: it.cpu_ms == null ? `at most ${it.cpu_limit}` : `${duration(it.cpu_ms)} on at most ${it.cpu_limit}`,
    "Limits reached": it.limits_reached.join(", "),
  });
}

const timeline = (events) => table({
  Event: (each) => each.type.replace("workload.", "").replace("_", " "),
  At: (each) => (each === events[0] ? time(each.time) : `+${duration(Math.max(0, new Date(each.time) - new Date(events[0].time)))}`),
  By: (each) => each.actor,
}, events);

function codeOf(program) {
  const given = facts({ Command: program.command.join(" "), Arguments: program.args.join(" "), Variables: pairs(program.env), Files: program.files.join(", ") });
  return card("Code", h("div.stack", program.code && h("pre", { tabindex: 0 }, program.code.slice(0, MAX_CODE_CHARACTERS)), given));
}
