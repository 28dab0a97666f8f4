// Tables, their pages, and the filters above them.

import { get } from "./api.js";
import { h } from "./dom.js";
import { counted, number } from "./format.js";
import { currentAddress, remember } from "./links.js";
import { notice, region } from "./parts.js";

const PAGE_ROWS = 50;
const TYPING_MS = 150;

/**
 * @template T
 * @param {Column<T>[]} columns
 * @param {T[]} rows
 */
export function table(columns, rows) {
  const head = h(
    "tr",
    {},
    columns.map((column) => h("th", { scope: "col", class: column.class }, column.title)),
  );
  const body = rows.map((row) =>
    h(
      "tr",
      {},
      columns.map((column) => h("td", { class: column.class }, column.cell(row))),
    ),
  );
  return h("div", { class: "scroller" }, h("table", {}, h("thead", {}, head), h("tbody", {}, body)));
}

/**
 * A list that is shown a page at a time. `reset` goes back to the first, as after a change of filter.
 * @template T
 * @param {(offset: number, limit: number) => Promise<Page<T>>} source
 * @param {(items: T[]) => Child} show
 * @param {() => Child} nothing
 */
export function paged(source, show, nothing, limit = PAGE_ROWS) {
  let offset = 0;
  /** @param {number} to */
  const turn = (to) => {
    offset = to;
    return list.load();
  };
  /** @type {(label: string, to: number | null) => HTMLElement} */
  const step = (label, to) => h("button", { type: "button", disabled: to === null, click: () => turn(to ?? 0) }, label);
  const list = region(async () => {
    const { items, total, next, unread } = await source(offset, limit);
    const range = `${number(offset + 1)}–${number(offset + items.length)} of ${number(total)}`;
    return [
      !!unread &&
        notice("warn", `The server could not look into ${counted(unread, "scan")}, so this may be incomplete.`),
      total ? show(items) : nothing(),
      total > limit &&
        h("div", { class: "pager" }, range, step("Previous", offset ? offset - limit : null), step("Next", next)),
    ];
  });
  return { element: list.element, reset: () => turn(0) };
}

/**
 * @template T
 * @param {string} path
 * @param {() => Query} query
 * @returns {(offset: number, limit: number) => Promise<Page<T>>}
 */
export function fromServer(path, query = () => ({})) {
  return (offset, limit) => get(path, { ...query(), offset, limit });
}

/**
 * @template T
 * @param {() => T[]} rows
 * @returns {(offset: number, limit: number) => Promise<Page<T>>}
 */
export function fromMemory(rows) {
  return async (offset, limit) => {
    const all = rows();
    const end = offset + limit;
    return { items: all.slice(offset, end), total: all.length, next: end < all.length ? end : null };
  };
}

/**
 * The value of a filter, which lives in the address.
 * @param {string} name
 */
export function filter(name) {
  return currentAddress().query.get(name) ?? "";
}

/**
 * @param {string} name
 * @param {string} label
 * @param {() => unknown} changed
 */
export function textFilter(name, label, changed) {
  const field = h("input", { type: "search", placeholder: label, "aria-label": label, value: filter(name) });
  let timer = 0;
  field.addEventListener("input", () => {
    remember(name, field.value);
    clearTimeout(timer);
    timer = setTimeout(() => field.isConnected && changed(), TYPING_MS);
  });
  return field;
}

/**
 * @param {string} name
 * @param {string} label
 * @param {[value: string, text: string][]} choices The default has an empty value.
 * @param {() => unknown} changed
 */
export function choiceFilter(name, label, choices, changed) {
  const field = h(
    "select",
    { "aria-label": label },
    choices.map(([value, text]) => new Option(text, value, false, value === filter(name))),
  );
  field.addEventListener("change", () => {
    remember(name, field.value);
    changed();
  });
  return field;
}

/**
 * @param {string} name
 * @param {string} label
 * @param {() => unknown} changed
 */
export function switchFilter(name, label, changed) {
  const field = h("input", { type: "checkbox", checked: !!filter(name) });
  field.addEventListener("change", () => {
    remember(name, field.checked ? "true" : "");
    changed();
  });
  return h("label", { class: "switch" }, field, label);
}

/** @param {...Child} controls */
export function toolbar(...controls) {
  return h("div", { class: "toolbar" }, controls);
}
