// Calls the server, or reads the answers that a saved page carries.

const embeddedText = document.getElementById("embedded")?.textContent;

/** @type {{ scanId: string, answers: Record<string, unknown> } | undefined} */
export const saved = embeddedText ? JSON.parse(embeddedText) : undefined;

/** @type {{ session?: Session }} */
export const state = {};

export const BINARY = "/api/binary";

export class Refusal extends Error {
  /**
   * @param {number} status
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

/** @param {string} scope */
export function may(scope) {
  return state.session?.scopes.includes(`scanner.${scope}`) ?? false;
}

/** @param {Query} query */
export function queryString(query) {
  const given = Object.entries(query).filter(([, value]) => value !== undefined && value !== null && value !== "");
  return given.length ? `?${new URLSearchParams(given.map(([name, value]) => [name, String(value)]))}` : "";
}

/**
 * A path whose variable parts are escaped.
 * @param {TemplateStringsArray} fixed
 * @param {...string} parts
 */
export function at(fixed, ...parts) {
  return String.raw(fixed, ...parts.map((part) => (part === BINARY ? part : encodeURIComponent(part))));
}

/**
 * Relative to the page, so that a proxy may serve it under a prefix.
 * @param {string} path Under the scanner's routes, unless it starts with a slash.
 * @param {Query} query
 */
export function apiUrl(path, query = {}) {
  return (path.startsWith("/") ? path.slice(1) : `api/v1/scanner/${path}`) + queryString(query);
}

/**
 * @template T
 * @param {string} url
 * @param {RequestInit} options
 * @returns {Promise<T>}
 */
async function exchange(url, options) {
  const response = await fetch(url, options).catch(() => {
    throw new Refusal(0, "The server does not answer. Check that it is running.");
  });
  const body = await response.json().catch(() => undefined);
  if (response.ok && body !== undefined) return body;
  throw new Refusal(response.status, body?.detail ?? `The server's answer (${response.status}) cannot be read.`);
}

/**
 * @template T
 * @param {string} path
 * @param {Query} query
 * @returns {Promise<T>}
 */
export async function get(path, query = {}) {
  if (!saved) return exchange(apiUrl(path, query), {});
  if (!Object.hasOwn(saved.answers, path)) throw new Refusal(404, "This saved report does not hold that.");
  return /** @type {T} */ (saved.answers[path]);
}

/**
 * @template T
 * @param {string} path
 * @param {{ method?: string, query?: Query, body?: object, token?: string }} options
 * @returns {Promise<T>}
 */
export function send(path, { method = "POST", query, body, token } = {}) {
  const headers = { "X-Proofline-Console": "1", ...(token ? { Authorization: `Bearer ${token}` } : {}) };
  return exchange(apiUrl(path, query), { method, headers, body: body instanceof Blob ? body : JSON.stringify(body) });
}
