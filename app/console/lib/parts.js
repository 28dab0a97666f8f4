// Cards, notices, and the states that anything loaded can be in.

import { Refusal } from "./api.js";
import { fill, h, icon } from "./dom.js";
import { sentence } from "./format.js";
import { refresh } from "./links.js";

/** How often a part asks again while the server is starting. */
const STARTING_MS = 2000;

/**
 * @param {Child} title
 * @param {Child} [subtitle]
 * @param {Child} [actions]
 */
export function heading(title, subtitle, actions) {
  const text = h("div", {}, h("h1", { tabindex: -1 }, title), subtitle && h("p", { class: "facts" }, subtitle));
  return h("header", { class: "heading" }, text, actions && h("div", { class: "row" }, actions));
}

/**
 * @param {Child} title
 * @param {...Child} children
 */
export function card(title, ...children) {
  return h("section", { class: "card" }, title && h("h2", {}, title), children);
}

/** @param {...Child} children */
export function muted(...children) {
  return h("span", { class: "muted" }, children);
}

/**
 * @param {"good" | "warn" | "bad" | "note"} tone
 * @param {...Child} children
 */
export function notice(tone, ...children) {
  return h(
    "div",
    { class: `notice ${tone}`, role: tone === "bad" ? "alert" : null },
    icon(tone),
    h("div", {}, children),
  );
}

/**
 * @param {string} title
 * @param {...Child} advice
 */
export function empty(title, ...advice) {
  return h("div", { class: "empty" }, h("b", {}, title), h("p", {}, advice));
}

/** @param {string} text */
export function loading(text = "Loading") {
  return h("div", { class: "loading", role: "status" }, h("i"), `${text}…`);
}

/**
 * @param {string} label
 * @param {() => unknown} click
 */
export function button(label, click, kind = "") {
  return h("button", { type: "button", class: kind, click }, label);
}

/**
 * @param {unknown} error
 * @param {() => unknown} [retry]
 */
export function failure(error, retry) {
  const text = sentence(error instanceof Error ? error.message : String(error));
  if (error instanceof Refusal && error.status === 401) return notice("bad", text, " ", button("Sign in", refresh));
  return notice("bad", text, retry && [" ", button("Try again", retry)]);
}

/**
 * A part of a page that loads by itself. Of several loads, only the last is shown.
 * @param {() => Promise<Child>} make
 */
export function region(make) {
  const element = h("div", { class: "region" }, loading());
  let latest = 0;
  const load = async () => {
    const turn = ++latest;
    element.setAttribute("aria-busy", "true");
    const content = await make().catch((error) => {
      if (!(error instanceof Refusal && error.status === 503)) return failure(error, load);
      setTimeout(() => element.isConnected && turn === latest && load(), STARTING_MS);
      return loading(sentence(error.message));
    });
    if (turn !== latest) return;
    const wasFocused = element.contains(document.activeElement) && document.activeElement?.textContent;
    fill(element, content);
    element.removeAttribute("aria-busy");
    // Paging by keyboard must not lose its place.
    const buttons = wasFocused ? [...element.querySelectorAll("button")].filter((it) => !it.disabled) : [];
    (buttons.find((it) => it.textContent === wasFocused) ?? buttons.at(-1))?.focus();
  };
  load();
  return { element, load };
}

/**
 * Runs what a control starts, and tells of it in `outcome`. The control ignores the user meanwhile, and keeps the focus.
 * @param {HTMLElement} outcome
 * @param {string} doing
 * @param {() => Promise<Child>} work
 */
export async function perform(outcome, doing, work) {
  if (outcome.dataset.busy) return;
  outcome.dataset.busy = "true";
  fill(outcome, loading(doing));
  fill(outcome, await work().catch(failure));
  delete outcome.dataset.busy;
}

export function outcomeArea() {
  return h("div", { class: "outcome", "aria-live": "polite" });
}

/** @param {([string, Child] | false)[]} rows */
export function definitions(rows) {
  return h(
    "dl",
    {},
    rows.map((row) => row && [h("dt", {}, row[0]), h("dd", {}, row[1])]),
  );
}

/**
 * Its content is made when it is first opened.
 * @param {Attributes} attributes
 * @param {Child} summary
 * @param {() => Child} content
 */
export function disclosure(attributes, summary, content) {
  const body = h("div", { class: "disclosed" });
  const toggle = () => body.hasChildNodes() || fill(body, content());
  return h("details", { ...attributes, toggle }, h("summary", {}, summary), body);
}
