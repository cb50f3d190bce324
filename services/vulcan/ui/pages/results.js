// Shows what a workload gives: its warnings, its output and its artifacts. Its own page and the playground share this.

import { h } from "../dom.js";
import { bytes } from "../format.js";
import { LogView } from "../log-view.js";
import { card, notice, table } from "../widgets.js";

const PICTURE_TYPES = {
  ".png": "image/png",
  ".jpg": "image/jpeg",
  ".jpeg": "image/jpeg",
  ".gif": "image/gif",
  ".webp": "image/webp",
  ".svg": "image/svg+xml",
};
const MAX_PICTURES = 12;
const MAX_PICTURE_BYTES = 8 * 2 ** 20;

export function warnings(workload) {
  return [
    notice(workload.error),
    workload.truncated && notice("The output was cut at the server's limit.", "wary"),
    workload.output_expired && notice("Its output is no longer kept.", "wary"),
  ];
}

export function killButton(page, id) {
  return page.button("Kill", () => page.json(`v1/workloads/${id}`, { method: "DELETE" }), { style: "danger" });
}

/** Return a LogView that fills with a workload's output as it comes. */
export function followOutput(page, id) {
  const view = new LogView("Output", "Nothing yet.");
  // A character may be split between two chunks, so each stream has a decoder that remembers its unfinished one.
  const decoders = { stdout: new TextDecoder(), stderr: new TextDecoder() };
  let attempt = 1;
  page.stream(`v1/workloads/${id}/output`, (json) => {
    const chunk = JSON.parse(json);
    if (chunk.attempt > attempt) {
      attempt = chunk.attempt;
      view.write(`\nAttempt ${attempt}\n`, "typed");
    }
    for (const { stream, data } of chunk.parts) {
      view.write(decoders[stream].decode(toBytes(data), { stream: true }), stream);
    }
  });
  return view;
}

/** Return a card that lists a workload's artifacts and shows the pictures among them, or null if it has none. */
export async function artifactsCard(page, id) {
  const { artifacts } = await page.json(`v1/workloads/${id}/artifacts`);
  if (artifacts.length === 0) return null;

  function downloadButton({ path }) {
    return page.button(path, () => page.download(artifactRoute(id, path), path), { style: "link" });
  }

  const columns = { File: downloadButton, Size: ({ size }) => bytes(size) };
  const pictures = artifacts
    .filter(({ path, size }) => pictureType(path) && size <= MAX_PICTURE_BYTES)
    .slice(0, MAX_PICTURES)
    .map(({ path }) => picture(page, id, path));
  return card("Artifacts", table(columns, artifacts), pictures);
}

/** Return the bytes of a part of a chunk, whose data is text or { base64 }. */
function toBytes(data) {
  if (typeof data === "string") return new TextEncoder().encode(data);
  return Uint8Array.from(atob(data.base64), (character) => character.charCodeAt(0));
}

function artifactRoute(id, path) {
  const escapedPath = path.split("/").map(encodeURIComponent).join("/");
  return `v1/workloads/${id}/artifacts/${escapedPath}`;
}

/** Return the media type of a picture, or undefined if the path is not a picture's. */
function pictureType(path) {
  const extension = Object.keys(PICTURE_TYPES).find((ending) => path.toLowerCase().endsWith(ending));
  return PICTURE_TYPES[extension];
}

/** Return an image that shows an artifact once that has been fetched, and goes away if it cannot be. */
function picture(page, id, path) {
  const image = h("img.picture", { alt: path });

  async function load() {
    const response = await page.fetch(artifactRoute(id, path));
    const content = new Blob([await response.blob()], { type: pictureType(path) });
    // A data: URL has no origin, so even an SVG that is opened on its own can do nothing.
    const reader = new FileReader();
    reader.addEventListener("load", () => {
      image.src = reader.result;
    });
    reader.readAsDataURL(content);
  }

  load().catch(() => image.remove());
  return image;
}
