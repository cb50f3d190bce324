// The OpenAPI document, for people.

import { badge, card, empty, facts, fill, h, heading } from "../dom.js";

const GROUPS = [
  ["Workflows", /^\/v1\/workflows/],
  ["Workloads", /^\/v1\//],
  ["Sandboxes", /^\/(sandboxes|internal|metrics\/)/],
  ["Services", /^\/(services|events|health$)/],
  ["Remote workers", /^\/api\//],
  ["Torc", /^\/torc/],
  ["The server", /^/],
];
const ORDER = ["Workloads", "Sandboxes", "Services", "Workflows", "Remote workers", "The server", "Torc"];
const MAX_DEPTH = 5;

export async function reference(page) {
  const document = await page.json("openapi.json"), list = h("div.stack");
  const operations = Object.entries(document.paths).flatMap(([path, item]) =>
    Object.entries(item).map(([method, it]) => ({ ...it, path, method: method.toUpperCase(), group: GROUPS.find(([, start]) => start.test(path))[0] })));

  /** Like a TypeScript type. */
  const shape = (schema, depth = 0) => {
    if (schema.$ref) return depth > MAX_DEPTH ? "{…}" : shape(document.components.schemas[schema.$ref.split("/").pop()], depth);
    if (schema.anyOf) return schema.anyOf.map((each) => shape(each, depth)).join(" | ");
    if (schema.enum) return schema.enum.map((each) => JSON.stringify(each)).join(" | ");
    if (schema.type === "array") return `[${shape(schema.items || {}, depth)}]`;
    if (!schema.properties) return schema.additionalProperties ? `{string: ${shape(schema.additionalProperties, depth)}}` : (schema.format ?? schema.type ?? "any");
    const line = ([name, each]) => `${"  ".repeat(depth + 1)}${name}${schema.required?.includes(name) ? "" : "?"}: ${shape(each, depth + 1)}\n`;
    return `{\n${Object.entries(schema.properties).map(line).join("")}${"  ".repeat(depth)}}`;
  };
  const body = (title, content = {}) =>
    h("div", h("h2", title), Object.entries(content).map(([media, { schema }]) => h("pre", { tabindex: 0 }, media === "application/json" ? shape(schema) : media)));
  const details = (it) => h(
    "div.stack",
    facts(Object.fromEntries(it.parameters.map((each) => [each.name, [h("code", `${each.in}: ${shape(each.schema)} `), each.description]]))),
    h("div.columns", it.requestBody && body("Request", it.requestBody.content),
      Object.entries(it.responses).map(([status, each]) => body(status === "default" ? "Error" : `${status} ${each.description}`, each.content))),
  );
  const entry = (it) => {
    const ontoggle = ({ target }) => target.children.length === 1 && target.append(details(it));
    return h("details", { ontoggle }, h("summary", badge(it.method), h("code", it.path), h("span.quiet", it.summary)));
  };
  const draw = (wanted) => {
    const found = operations.filter((it) => `${it.method} ${it.path} ${it.summary}`.toLowerCase().includes(wanted.toLowerCase()));
    const groups = ORDER.map((name) => [name, found.filter((it) => it.group === name)]).filter(([, within]) => within.length);
    fill(list, groups.map(([name, within]) => card(name, within.map(entry))), !found.length && card("", empty("No route matches.")));
  };
  draw("");
  const search = h("input", { type: "search", placeholder: "Find a route", "aria-label": "Find a route", oninput: ({ target }) => draw(target.value) });
  return [heading("API reference", "", h("a", { href: "../openapi.json" }, "openapi.json"), search), list];
}
