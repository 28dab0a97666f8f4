// The frame around every page, its theme, and going from page to page.

import { fill, h, icon } from "./dom.js";
import { currentAddress, refresh } from "./links.js";
import { button, empty, failure, heading, loading } from "./parts.js";

/** A page that comes sooner than this replaces the last with no flash between. */
const PATIENCE_MS = 200;
const THEME = "proofline-theme";

/**
 * Storage is forbidden in a sandboxed frame, which is how some CI systems show a report.
 * @param {(storage: Storage) => unknown} use
 */
function withStorage(use) {
  try {
    use(localStorage);
  } catch {
    // The theme then lasts for this page alone.
  }
}

function themeButton() {
  const { dataset } = document.documentElement;
  withStorage((storage) => Object.assign(dataset, { theme: storage.getItem(THEME) ?? "" }));
  const click = () => {
    const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
    const theme = isDark ? "light" : "dark";
    dataset.theme = theme;
    withStorage((storage) => storage.setItem(THEME, theme));
  };
  const label = "Switch between the light and the dark theme";
  return h("button", { type: "button", class: "quiet", title: label, "aria-label": label, click }, icon("theme"));
}

/** @type {PageMaker} */
export async function missingPage() {
  return [heading("No such page"), empty("Nothing is at this address.", h("a", { href: "#/" }, "Go to the start"))];
}

/**
 * @param {PageMaker} makePage
 * @param {Child} controls What stands in the bar beside the name.
 */
export function startShell(makePage, controls) {
  const main = h("main", { tabindex: -1 });
  const brand = h("a", { class: "brand", href: "#/" }, icon("logo"), "Proofline");
  const bar = h("header", { class: "bar" }, h("div", {}, brand, controls, themeButton()));
  document.body.append(
    button("Skip to the content", () => main.focus(), "skip"),
    bar,
    main,
  );

  let visit = new AbortController();
  const show = async () => {
    visit.abort();
    visit = new AbortController();
    const { signal } = visit;
    const keptFocus = document.activeElement instanceof HTMLElement && document.activeElement.dataset.keep;
    const slow = setTimeout(() => signal.aborted || keptFocus || fill(main, loading()), PATIENCE_MS);
    main.setAttribute("aria-busy", "true");
    const make = async () => makePage({ ...currentAddress(), signal });
    const page = await make().catch((error) => [heading("This page cannot be shown"), failure(error, refresh)]);
    clearTimeout(slow);
    if (signal.aborted) return;
    fill(main, page);
    main.removeAttribute("aria-busy");
    const title = main.querySelector("h1");
    document.title = `${title?.firstChild?.textContent} · Proofline`;
    // A tab keeps the focus and the place on the page. Any other link starts at the top.
    const kept = [...main.querySelectorAll("[data-keep]")].find((it) => it.getAttribute("data-keep") === keptFocus);
    const focused = kept ?? main.querySelector("[autofocus]") ?? title;
    if (focused instanceof HTMLElement) focused.focus({ preventScroll: true });
    if (!kept) scrollTo(0, 0);
  };
  addEventListener("hashchange", show);
  show();
}
