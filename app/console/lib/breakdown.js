// A score's breakdown as a waterfall and as a tree, and the button that computes it again.

import { at, saved, send } from "./api.js";
import { badge, hash } from "./badges.js";
import { h } from "./dom.js";
import { counted, number, shortHashes, signed, words } from "./format.js";
import { button, card, disclosure, muted, notice, outcomeArea, perform } from "./parts.js";

const SHOWN_EVIDENCE = 12;

/** @type {Record<string, string>} */
const TERMS = {
  "d:cvss": "Severity (CVSS)",
  "d:epss": "Chance of exploit (EPSS)",
  "d:kev": "Known exploited (KEV)",
  "d:reach": "Reachability",
  "d:contain": "Containment",
  "d:clamp": "Kept within 0 to 1",
  "d:worst": "Worst open finding",
  "d:entropy": "Opaque bytes",
  "d:uncertainty": "Uncertainty",
  "d:blast": "Blast radius",
  "d:scarcity": "Scarcity of evidence",
  "d:pressure": "Exploit pressure",
};

/** @type {Record<string, string>} Evidence in words. The proof tree has it as it was hashed. */
const PHRASES = {
  "kev:true": "in KEV",
  "kev:false": "not in KEV",
  "seccomp:none": "no seccomp profile",
  "fs:rw": "writable file system",
  "fs:ro": "read-only file system",
  "netFacing:true": "listens on the network",
  "netFacing:false": "does not listen on the network",
};

/** @param {string} text */
function phrase(text) {
  const [, name = "", value = ""] = /^(\w+):(.*)/s.exec(text) ?? [];
  if (["reachability", "reason", "basis"].includes(name)) return value.replaceAll("-", " ");
  const label = { cvss: "CVSS", epss: "EPSS", opaqueRatio: "opaque share", privilege: "runs as" }[name] ?? name;
  return PHRASES[text] ?? shortHashes(name ? `${label} ${value}` : text);
}

/** @param {ProofNode} node */
function grounds({ evidenceRefs }) {
  const short = evidenceRefs.filter((text) => !/^(vector:|ledger:|reason:path$)/.test(text));
  return short.map(phrase).join(" · ");
}

/** @param {ProofNode[]} nodes */
export function waterfall(nodes) {
  const scale = Math.max(1, ...nodes.map((node) => node.total));
  /** @type {(kind: string, label: Child, from: number, to: number, figure: string) => HTMLElement} */
  const step = (kind, label, from, to, figure) => {
    const bar = h("i", { "--from": Math.max(0, Math.min(from, to)) / scale, "--size": Math.abs(to - from) / scale });
    return h("li", { class: kind }, h("div", {}, label), h("div", { class: "track" }, bar), h("b", {}, figure));
  };
  const steps = nodes
    .filter((node) => node.kind === "Delta")
    .map((node) => {
      const label = [TERMS[node.id] ?? words(node.id.replace("d:", "")), h("small", {}, grounds(node))];
      const kind = node.delta === 0 ? "none" : node.delta > 0 ? "up" : "down";
      return step(kind, label, node.total - node.delta, node.total, node.delta ? signed(node.delta, 3) : "0");
    });
  const total = nodes.at(-1)?.total ?? 0;
  return h("ol", { class: "waterfall" }, steps, step("sum", "Score", 0, total, total.toFixed(3)));
}

/**
 * The score is at the top, and under each node is what it rests on. A lone parent follows its child at the same depth,
 * or the tree would be a staircase.
 * @param {ProofNode[]} nodes
 */
export function proofTree(nodes) {
  const byId = new Map(nodes.map((node) => [node.id, node]));
  /** @type {(node: ProofNode | undefined) => Child} */
  const branch = (node) => {
    if (!node) return null;
    // Each node is drawn once, so a damaged breakdown with a loop still ends.
    const parents = node.parentIds.map((id) => byId.get(id));
    for (const id of node.parentIds) byId.delete(id);
    const figure = node.kind === "Delta" ? `${signed(node.delta, 6)} = ` : "";
    const summary = [
      badge(node.kind === "Score" ? "accent" : "plain", node.kind),
      h("code", {}, shortHashes(node.id)),
      muted(node.ruleId),
      node.kind !== "Input" && h("span", { class: "figure" }, figure, node.total.toFixed(6)),
    ];
    const more = node.evidenceRefs.length - SHOWN_EVIDENCE;
    const own = disclosure({}, summary, () => [
      node.evidenceRefs.slice(0, SHOWN_EVIDENCE).map((text) => h("div", {}, h("code", {}, text))),
      more > 0 && h("div", {}, muted(`and ${number(more)} more`)),
      h("div", {}, muted("Node hash "), h("code", {}, node.nodeHash)),
    ]);
    if (parents.length < 2) return [h("li", {}, own), branch(parents[0])];
    return h("li", {}, own, h("ul", {}, parents.map(branch)));
  };
  return h("ul", { class: "tree" }, branch(nodes.at(-1)));
}

/** @param {ReplayOutcome} outcome */
function replayOutcome({ matches, revision, nodesCompared, rematched, proofRoot, mismatches }) {
  if (matches) {
    const from = rematched ? "the assembled image and the feeds" : "the recorded facts";
    const what = ` ${counted(nodesCompared, "node")} of revision ${revision}, computed again from ${from}, give the whole scan's root `;
    return notice("good", h("b", {}, "It matches."), what, hash(proofRoot), ".");
  }
  const places = mismatches.map((it) =>
    h("li", {}, `${it.ledger}, node ${it.node}, ${it.field}: expected ${it.expected}, found ${it.actual}`),
  );
  return notice("bad", h("b", {}, "It does not match."), h("ul", {}, places));
}

/**
 * @param {{ scanId: string, revision: number }} scan
 * @param {string} root
 * @param {ProofNode[]} nodes
 */
export function proofCard({ scanId, revision }, root, nodes) {
  const outcome = outcomeArea();
  const replay = async () => replayOutcome(await send(at`scans/${scanId}/replay`, { query: { revision } }));
  const action = saved
    ? muted("To replay it: ", h("code", {}, `proofline score replay ${scanId.slice(0, 12)} --revision ${revision}`))
    : button("Replay", () => perform(outcome, "Computing every node again", replay), "primary");
  return card(
    "Proof",
    h("div", { class: "row spread" }, muted("Root ", hash(root)), action),
    outcome,
    proofTree(nodes),
  );
}
