// The start of the console: who is signed in, and which page an address means.

import { get, may, Refusal, send, state } from "./lib/api.js";
import { fill, h } from "./lib/dom.js";
import { href, refresh } from "./lib/links.js";
import { button } from "./lib/parts.js";
import { missingPage, startShell } from "./lib/shell.js";
import { binariesPage, binaryPage } from "./pages/binary.js";
import { feedsPage } from "./pages/feeds.js";
import { changesPage, fleetPage } from "./pages/fleet.js";
import { scanPage } from "./pages/scan/page.js";
import { searchPage, upgradesPage } from "./pages/search.js";
import { followLink, signInPage } from "./pages/sign-in.js";
import { requestPage, submitPage } from "./pages/submit.js";
import { unknownsPage } from "./pages/unknowns.js";

/** @type {Map<string, PageMaker>} */
const PAGES = new Map([
  ["", fleetPage],
  ["changes", changesPage],
  ["search", searchPage],
  ["upgrades", upgradesPage],
  ["unknowns", unknownsPage],
  ["feeds", feedsPage],
  ["new", submitPage],
  ["requests", requestPage],
  ["scans", scanPage],
  ["binaries", (visit) => (visit.parts[1] ? binaryPage(visit) : binariesPage(visit))],
]);
const SECTIONS = { "": "Fleet", upgrades: "Upgrades", unknowns: "Unknowns", binaries: "Binaries", feeds: "Feeds" };

const controls = h("div", { class: "controls" });
const searchField = h("input", {
  type: "search",
  placeholder: "Find a CVE or package  ( / )",
  "aria-label": "Find a vulnerability or a package in the fleet",
});

/** @param {Event} event */
function search(event) {
  event.preventDefault();
  if (searchField.value.trim()) location.assign(href(["search"], { name: searchField.value.trim() }));
}

async function signOut() {
  await send("session", { method: "DELETE" }).catch(() => undefined);
  refresh();
}

/** @param {string} section */
function showControls(section) {
  const { session } = state;
  const current = ["scans", "changes", "search"].includes(section) ? "" : section;
  const links = Object.entries(SECTIONS).map(([name, label]) =>
    h("a", { href: `#/${name}`, "aria-current": name === current && "page" }, label),
  );
  fill(
    controls,
    session && [
      h("nav", { "aria-label": "Sections" }, links),
      h("search", {}, h("form", { submit: search }, searchField)),
      may("scan") && h("a", { class: "button primary", href: "#/new" }, "New scan"),
      h("span", { class: "muted nowrap", title: `Signed in as ${session.name}` }, `Tenant ${session.tenant}`),
      button("Sign out", signOut, "quiet"),
    ],
  );
}

/** @type {PageMaker} */
async function route(visit) {
  const [section = "", secret] = visit.parts;
  if (section === "sign-in" && secret) return followLink(secret);
  state.session = await get("session").catch((error) => {
    if (!(error instanceof Refusal && error.status === 401)) throw error;
    return undefined;
  });
  if (visit.signal.aborted) return null;
  showControls(section);
  return state.session ? (PAGES.get(section) ?? missingPage)(visit) : signInPage();
}

addEventListener("keydown", (event) => {
  if (event.key !== "/" || event.target instanceof HTMLInputElement || event.ctrlKey || event.metaKey) return;
  event.preventDefault();
  searchField.select();
  searchField.focus();
});
startShell(route, controls);
