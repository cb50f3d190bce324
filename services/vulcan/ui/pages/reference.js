// Shows the OpenAPI document to people.

import { fill, h } from "../dom.js";
import { badge, card, empty, facts, heading } from "../widgets.js";

// A route belongs to the first group whose pattern matches its path.
const GROUP_PATTERNS = [
  { group: "Workflows", pattern: /^\/v1\/workflows/ },
  { group: "Workloads", pattern: /^\/v1\// },
  { group: "Sandboxes", pattern: /^\/(sandboxes|internal|metrics\/)/ },
  { group: "Services", pattern: /^\/(services|events|health$)/ },
  { group: "Remote workers", pattern: /^\/api\// },
  { group: "Torc", pattern: /^\/torc/ },
];
const OTHER_ROUTES = "The server";
const GROUP_ORDER = ["Workloads", "Sandboxes", "Services", "Workflows", "Remote workers", OTHER_ROUTES, "Torc"];
// A schema may refer to itself, so references are followed only this deep.
const MAX_DEPTH = 5;
const INDENT = "  ";

export async function referencePage(page) {
  const openapi = await page.json("openapi.json");
  const routes = routesOf(openapi);
  const list = h("div.stack");

  function showMatches(words) {
    const matches = routes.filter((route) => isMatch(route, words));
    fill(list, matches.length > 0 ? groupCards(openapi, matches) : card("", empty("No route matches.")));
  }

  showMatches("");
  const search = h("input", {
    type: "search",
    placeholder: "Find a route",
    "aria-label": "Find a route",
    oninput: (event) => showMatches(event.target.value),
  });
  const source = h("a", { href: "../openapi.json" }, "openapi.json");
  return [heading("API reference", { actions: [source, search] }), list];
}

/** Return each operation of the document, with its `path`, `method` and `group` added. */
function routesOf(openapi) {
  const routes = [];
  for (const [path, operations] of Object.entries(openapi.paths)) {
    const group = GROUP_PATTERNS.find(({ pattern }) => pattern.test(path))?.group ?? OTHER_ROUTES;
    for (const [method, operation] of Object.entries(operations)) {
      routes.push({ ...operation, path, method: method.toUpperCase(), group });
    }
  }
  return routes;
}

function isMatch(route, words) {
  return `${route.method} ${route.path} ${route.summary}`.toLowerCase().includes(words.toLowerCase());
}

function groupCards(openapi, routes) {
  return GROUP_ORDER.map((group) => {
    const members = routes.filter((route) => route.group === group);
    return members.length > 0 && card(group, members.map((route) => routeEntry(openapi, route)));
  });
}

/** Return a line for a route, which opens to show its details. Those are only made when it is first opened. */
function routeEntry(openapi, route) {
  const summary = h("summary", badge(route.method), h("code", route.path), h("span.quiet", route.summary));
  const entry = h("details", summary);
  entry.addEventListener("toggle", () => entry.append(routeDetails(openapi, route)), { once: true });
  return entry;
}

function routeDetails(openapi, route) {
  const parameters = {};
  for (const parameter of route.parameters) {
    const type = describeType(openapi, parameter.schema);
    parameters[parameter.name] = [h("code", `${parameter.in}: ${type} `), parameter.description];
  }
  const request = route.requestBody && bodySection(openapi, "Request", route.requestBody.content);
  const responses = Object.entries(route.responses).map(([status, response]) => {
    const title = status === "default" ? "Error" : `${status} ${response.description}`;
    return bodySection(openapi, title, response.content);
  });
  return h("div.stack", facts(parameters), h("div.columns", request, responses));
}

/** Return the forms that a body may take: the type of JSON, and just the name of any other media type. */
function bodySection(openapi, title, content = {}) {
  const forms = Object.entries(content).map(([mediaType, { schema }]) => {
    const text = mediaType === "application/json" ? describeType(openapi, schema) : mediaType;
    return h("pre", { tabindex: 0 }, text);
  });
  return h("div", h("h2", title), forms);
}

/** Write a JSON Schema much as a TypeScript type is written. `depth` is the number of objects around it. */
function describeType(openapi, schema, depth = 0) {
  const describe = (part) => describeType(openapi, part, depth);
  if (schema.$ref) {
    if (depth > MAX_DEPTH) return "{…}";
    const name = schema.$ref.split("/").pop();
    return describe(openapi.components.schemas[name]);
  }
  if (schema.anyOf) return schema.anyOf.map(describe).join(" | ");
  if (schema.enum) return schema.enum.map((value) => JSON.stringify(value)).join(" | ");
  if (schema.type === "array") return `[${describe(schema.items || {})}]`;
  if (schema.properties) return describeObject(openapi, schema, depth);
  if (schema.additionalProperties) return `{string: ${describe(schema.additionalProperties)}}`;
  return schema.format ?? schema.type ?? "any";
}

function describeObject(openapi, schema, depth) {
  const indent = INDENT.repeat(depth);
  const lines = Object.entries(schema.properties).map(([name, property]) => {
    const label = schema.required?.includes(name) ? name : `${name}?`;
    return `${indent}${INDENT}${label}: ${describeType(openapi, property, depth + 1)}`;
  });
  return ["{", ...lines, `${indent}}`].join("\n");
}
