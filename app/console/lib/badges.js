// Small labels. Each has words and most a shape, so none relies on its colour.

import { h, icon } from "./dom.js";
import { ago, sentence, shortHashes, signed } from "./format.js";

/** Nearly every score drifts by less than this with each day's EPSS. */
export const NOTICEABLE = 0.005;

/** @type {Record<Verdict, "good" | "warn" | "bad">} */
export const VERDICT_TONES = { pass: "good", warn: "warn", block: "bad" };

/**
 * @param {Tone} tone
 * @param {Child} label
 * @param {string} [title]
 */
export function badge(tone, label, title) {
  return h("span", { class: `badge ${tone}`, title }, label);
}

/** @param {Verdict} verdict */
export function verdictBadge(verdict) {
  return badge(VERDICT_TONES[verdict], [icon(VERDICT_TONES[verdict]), sentence(verdict)]);
}

/** @param {Finding} finding */
export function reachBadge({ reachability, reachabilityDetail }) {
  if (reachability === "reachable") return badge("bad", [icon("path"), "Reachable"], reachabilityDetail);
  if (reachability === "unknown") return badge("warn", [icon("question"), "Unknown"], reachabilityDetail);
  return badge("plain", [icon("dash"), "Not proven reachable"], reachabilityDetail);
}

/** @param {Finding} finding */
export function findingMarks({ kev, status, reason, vex }) {
  return [
    kev && badge("bad", "Exploited", "It is in the catalogue of known exploited vulnerabilities (KEV)"),
    vex.contested && badge("warn", "Contested", "A statement says not affected, and a proven path contradicts it"),
    status === "suppressed" && badge("plain", "Suppressed", reason ?? undefined),
  ];
}

/**
 * @param {number} delta
 * @param {string} [title]
 */
export function deltaBadge(delta, title) {
  const exact = Math.round(delta * 1e6) / 1e6;
  return badge(
    Math.abs(exact) < NOTICEABLE ? "plain" : exact > 0 ? "bad" : "good",
    exact ? signed(exact) : "±0",
    title,
  );
}

/** @param {number} score */
export function scoreMeter(score) {
  return h("span", { class: "meter", "--share": score, title: score }, h("b", {}, score.toFixed(2)), h("i"));
}

/** @param {string} text */
export function hash(text) {
  return h("code", { title: text }, shortHashes(text));
}

/** @param {string} time */
export function when(time) {
  return h("time", { datetime: time, title: new Date(time).toLocaleString() }, ago(time));
}
