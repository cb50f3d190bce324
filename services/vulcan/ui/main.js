// Chooses the page from the address, and signs the reader in.
//
// An address is #/section?query for a section's list, or #/section/id for one item. Each page is an async function in
// pages/, which takes a `Page` and that query or id, and returns the elements to show. The server generates catalog.js.

import { account } from "./account.js";
import { fill, h } from "./dom.js";
import { Page, showTrouble } from "./page.js";
import { overviewPage } from "./pages/overview.js";
import { playgroundPage } from "./pages/playground.js";
import { referencePage } from "./pages/reference.js";
import { sandboxesPage, sandboxPage } from "./pages/sandboxes.js";
import { servicePage, servicesPage } from "./pages/services.js";
import { workflowPage, workflowsPage } from "./pages/workflows.js";
import { workloadPage } from "./pages/workload.js";
import { workloadsPage } from "./pages/workloads.js";
import { card, empty, field, link, notice } from "./widgets.js";

const SECTIONS = new Map([
  ["", { index: overviewPage }],
  ["workloads", { index: workloadsPage, item: workloadPage }],
  ["playground", { index: playgroundPage }],
  ["sandboxes", { index: sandboxesPage, item: sandboxPage }],
  ["services", { index: servicesPage, item: servicePage }],
  ["workflows", { index: workflowsPage, item: workflowPage }],
  ["api", { index: referencePage, isPublic: true }],
]);

const main = document.querySelector("main");
const accountBox = document.querySelector("#account");
let currentPage = null;

/** Leave the current page, and show the one that the address names. */
async function showPage() {
  const isFirstPage = currentPage === null;
  currentPage?.leave();
  const page = new Page(showSignIn);
  currentPage = page;
  const address = parseAddress();
  showTrouble("");
  markCurrentSection(address.section);

  let content;
  try {
    content = await drawPage(page, address);
  } catch (error) {
    content = [failureCard(error)];
  }
  // The reader may have gone elsewhere meanwhile, or been asked to sign in.
  if (!page.isOpen) return;
  main.replaceChildren(...content);
  if (!isFirstPage) {
    const start = main.querySelector("[data-first]") ?? main;
    start.focus({ preventScroll: true });
  }
}

function parseAddress() {
  const [path, query] = location.hash.replace(/^#\/?/, "").split("?");
  const [section, id] = path.split("/");
  return { section, id, query };
}

function markCurrentSection(section) {
  for (const tab of document.querySelectorAll("nav a")) {
    const isCurrent = tab.hash === `#/${section}`;
    tab.ariaCurrent = isCurrent ? "page" : null;
    if (isCurrent) document.title = `${tab.textContent} · Vulcan`;
  }
}

async function drawPage(page, { section, id, query }) {
  const { index, item, isPublic } = SECTIONS.get(section) ?? {};
  const draw = id ? item : index;
  if (!draw) throw new Error("There is no such page.");
  if (!isPublic && !account.tenant) await identifyCaller(page);
  if (!id) return draw(page, new URLSearchParams(query));
  // Pages put the id into paths, so it is escaped exactly once, however it was typed.
  return draw(page, encodeURIComponent(decodeURIComponent(id)));
}

function failureCard(error) {
  const tryAgain = h("button.link", { onclick: showPage }, "Try again");
  return card("", notice(error.message), empty(tryAgain, " or go to the ", link("", "overview"), "."));
}

/** Ask the server who the reader is, and show that in the header. */
async function identifyCaller(page) {
  const caller = await page.json("v1/caller");
  if (caller.authenticated) {
    account.tenant = caller.tenant;
    const signOut = h("button", { onclick: () => switchTenant("") }, "Sign out");
    fill(accountBox, caller.tenant, account.key && signOut);
  } else {
    // Without authentication, anyone may look at any tenant.
    account.tenant = sessionStorage.getItem("tenant") || caller.tenant;
    fill(accountBox, field("Tenant", tenantInput()));
  }
}

function tenantInput() {
  function onchange({ target }) {
    if (target.reportValidity()) switchTenant(target.value);
  }
  return h("input", { value: account.tenant, size: 8, pattern: "[\\w\\-]{1,64}", onchange });
}

/** Drop any key, and start again as this tenant. With "", the server chooses the tenant or asks for a key. */
function switchTenant(tenant) {
  sessionStorage.setItem("tenant", tenant);
  forgetCaller();
  showPage();
}

function forgetCaller() {
  account.tenant = "";
  account.key = "";
  fill(accountBox);
}

/** Replace the page with a form that asks for a key. `problem` is why the server refused the last one. */
function showSignIn(problem) {
  const refusal = account.key ? notice(problem) : null;
  currentPage.leave();
  forgetCaller();

  const keyInput = h("input", { type: "password", required: true, pattern: "\\s*[!-~]+\\s*", autocomplete: "off" });
  function onsubmit(event) {
    event.preventDefault();
    account.key = keyInput.value.trim();
    showPage();
  }
  const form = h(
    "form.card.narrow.stack",
    { onsubmit },
    h("h1", "Sign in"),
    refusal,
    field("API key", keyInput),
    h("button.primary", "Sign in"),
    h("span.quiet", "An operator makes one with ", h("code", "vulcan keys create"), ". It is kept in this tab only."),
  );
  main.replaceChildren(form);
  keyInput.focus();
}

/** Switch between light and dark. Until the reader has chosen, the theme is "", which follows the system. */
function toggleTheme() {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  dataset.theme = isDark ? "light" : "dark";
  localStorage.setItem("theme", dataset.theme);
}

document.documentElement.dataset.theme = localStorage.getItem("theme") ?? "";
document.querySelector("#theme").addEventListener("click", toggleTheme);
document.querySelector("#skip").addEventListener("click", () => main.focus());
addEventListener("hashchange", showPage);
showPage();
