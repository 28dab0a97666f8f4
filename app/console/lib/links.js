// The console's own addresses. They are all after the `#`, so a saved page has them too.

import { queryString } from "./api.js";

/**
 * @param {string[]} parts
 * @param {Query} query
 */
export function href(parts, query = {}) {
  return `#/${parts.map(encodeURIComponent).join("/")}${queryString(query)}`;
}

export function currentAddress() {
  const [path = "", ...rest] = location.hash.slice(1).split("?");
  return { parts: path.split("/").filter(Boolean).map(decodeURIComponent), query: new URLSearchParams(rest.join("?")) };
}

/**
 * Puts a filter in the address, so that it survives a reload and can be shared.
 * @param {string} name
 * @param {string} value
 */
export function remember(name, value) {
  const { parts, query } = currentAddress();
  history.replaceState(null, "", href(parts, { ...Object.fromEntries(query), [name]: value }));
}

/** Shows the page again, with what the server says now. */
export function refresh() {
  dispatchEvent(new Event("hashchange"));
}
