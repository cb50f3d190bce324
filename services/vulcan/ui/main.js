// Signing in, and choosing the page from the address.

import { Page, account, trouble } from "./api.js";
import { card, empty, field, fill, h, link, notice } from "./dom.js";
import { overview } from "./pages/overview.js";
import { playground } from "./pages/playground.js";
import { reference } from "./pages/reference.js";
import { sandbox, sandboxes } from "./pages/sandboxes.js";
import { service, services } from "./pages/services.js";
import { workflow, workflows } from "./pages/workflows.js";
import { workload } from "./pages/workload.js";
import { workloads } from "./pages/workloads.js";

// Each section's list, and its page for one item.
const SECTIONS = new Map(Object.entries({
  "": [overview],
  workloads: [workloads, workload],
  playground: [playground],
  sandboxes: [sandboxes, sandbox],
  services: [services, service],
  workflows: [workflows, workflow],
  api: [reference],
}));
const main = document.querySelector("main");
let page;

async function show() {
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?"), [section, id] = path.split("/");
  const isFirst = !page;
  page?.leave();
  const mine = (page = new Page(signIn));
  trouble("");
  for (const each of document.querySelectorAll("nav a")) {
    each.ariaCurrent = each.hash === `#/${section}` ? "page" : null;
    if (each.ariaCurrent) document.title = `${each.textContent} · Vulcan`;
  }
  try {
    const draw = SECTIONS.get(section)?.[id ? 1 : 0];
    if (!draw) throw new Error("There is no such page.");
    if (draw !== reference && !account.tenant) await identify(mine);
    const content = await draw(mine, id ? encodeURIComponent(decodeURIComponent(id)) : new URLSearchParams(query));
    if (mine.isOpen) main.replaceChildren(...content);
  } catch (error) {
    const again = h("button.link", { onclick: show }, "Try again");
    if (mine.isOpen) main.replaceChildren(card("", notice(error.message), empty(again, " or go to the ", link("", "overview"), ".")));
  }
  if (mine.isOpen && !isFirst) (main.querySelector("[data-first]") ?? main).focus({ preventScroll: true });
}

async function identify(page) {
  const caller = await page.json("v1/caller");
  account.tenant = (!caller.authenticated && sessionStorage.getItem("tenant")) || caller.tenant;
  const become = (tenant, key) => {
    sessionStorage.setItem("tenant", tenant);
    [account.tenant, account.key] = ["", key];
    fill(document.querySelector("#account"));
    show();
  };
  // Without authentication, anyone may look at any tenant.
  const onchange = ({ target }) => target.reportValidity() && become(target.value, "");
  const tenant = h("input", { value: account.tenant, size: 8, pattern: "[\\w\\-]{1,64}", onchange });
  const signOut = account.key && h("button", { onclick: () => become("", "") }, "Sign out");
  fill(document.querySelector("#account"), caller.authenticated ? [caller.tenant, signOut] : field("Tenant", tenant));
}

function signIn(problem) {
  const refused = account.key && notice(problem);
  page.leave();
  account.key = account.tenant = "";
  fill(document.querySelector("#account"));
  const key = h("input", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autocomplete: "off" });
  const onsubmit = (event) => {
    event.preventDefault();
    account.key = key.value.trim();
    show();
  };
  const hint = h("span.quiet", "An operator makes one with ", h("code", "vulcan keys create"), ". It is kept in this tab only.");
  main.replaceChildren(h("form.card.narrow.stack", { onsubmit }, h("h1", "Sign in"), refused, field("API key", key), h("button.primary", "Sign in"), hint));
  key.focus();
}

const root = document.documentElement;
root.dataset.theme = localStorage.getItem("theme") ?? "";
document.querySelector("#theme").addEventListener("click", () => {
  const isDark = root.dataset.theme ? root.dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem("theme", (root.dataset.theme = isDark ? "light" : "dark"));
});
document.querySelector("#skip").addEventListener("click", () => main.focus());
addEventListener("hashchange", show);
show();
