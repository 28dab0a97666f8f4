// One finding: its score as a waterfall, its call path, its history and its proof.

import { at, get, saved } from "../lib/api.js";
import { badge, deltaBadge, findingMarks, reachBadge, when } from "../lib/badges.js";
import { proofCard, waterfall } from "../lib/breakdown.js";
import { h } from "../lib/dom.js";
import { percent, sentence, words } from "../lib/format.js";
import { href } from "../lib/links.js";
import { card, definitions, heading, muted, notice } from "../lib/parts.js";
import { loadScan, revisionNotice, scanHref } from "./scan/address.js";
import { causeOf } from "./scan/history.js";

/** @param {FindingProof} proof */
function callPath({ finding, path }) {
  const verdict = h(
    "div",
    { class: "row" },
    reachBadge(finding),
    muted(path ? `In the ${path.phase} phase` : words(finding.reachabilityReason)),
  );
  if (!path) {
    const advice =
      finding.reachabilityReason === "no-sink-data" &&
      h("p", {}, muted("If you know the vulnerable function: "), h("code", {}, "proofline evidence add sinks FILE"));
    return card("Call path", verdict, h("p", {}, sentence(finding.reachabilityDetail), "."), advice);
  }
  const frames = path.frames.map(({ function: name, file, reason, confidence, callSite }, place) =>
    h(
      "li",
      {},
      h(
        "div",
        { class: "row" },
        h("code", {}, name),
        place === path.frames.length - 1 && badge("bad", "Vulnerable"),
        h("small", { class: "end" }, `${words(reason)}, ${Math.round(100 * confidence)}% sure`),
      ),
      h("small", {}, file, callSite && [" · from ", h("code", {}, `${callSite.address}: ${callSite.text}`)]),
    ),
  );
  return card("Call path", verdict, h("ol", { class: "chain" }, frames));
}

/**
 * @param {Finding} finding
 * @param {HistoryEntry[]} revisions
 */
function findingHistory({ id, package: name }, revisions) {
  const lines = revisions
    .toReversed()
    .flatMap((entry) =>
      entry.changes
        .filter((change) => change.id === id && change.package === name)
        .map(({ delta, message }) =>
          h(
            "li",
            {},
            h("div", { class: "row" }, deltaBadge(delta), sentence(message)),
            h("small", {}, `${causeOf(entry)}, `, when(entry.at)),
          ),
        ),
    );
  return lines.length > 0 && card("What changed", h("ol", { class: "changes" }, lines));
}

/** @param {Finding} finding */
function findingFacts({ package: name, version, fixedVersion, severity, cvss, epss, aliases, vex }) {
  return card(
    "Facts",
    definitions([
      ["Package", `${name} ${version}`],
      ["Fixed in", fixedVersion ? h("b", {}, fixedVersion) : "No fix is published"],
      ["Severity", `${severity === "unknown" ? "Unrated" : sentence(severity)}, scored as ${cvss.toFixed(1)}`],
      ["EPSS", epss === null ? "None is published" : `${percent(epss)} chance of an exploit within 30 days`],
      ["VEX", words(vex.status)],
      aliases.length > 0 && ["Also called", aliases.join(", ")],
    ]),
  );
}

/** @type {PageMaker} */
export async function findingPage(visit) {
  const [, scan = "", , key = ""] = visit.parts;
  const [report, revisions] = await loadScan(scan);
  const { scanId, revision, image } = report;
  /** @type {FindingProof[]} */
  const [proof, ...others] = await get(at`scans/${scanId}/proofs/${key}`, { revision });
  if (!proof?.finding) throw new Error("That is not a finding.");
  const { finding, nodes } = proof;
  const search =
    !saved && h("a", { class: "button", href: href(["search"], { name: finding.id }) }, "Find it in the fleet");
  const siblings = others.map((other) => [
    " ",
    h("a", { href: scanHref(scanId, "findings", other.finding.key) }, other.finding.package),
  ]);
  return [
    h("nav", { class: "crumbs", "aria-label": "Breadcrumb" }, h("a", { href: scanHref(scanId) }, image), " / Findings"),
    heading([`${finding.id} in ${finding.package}`, findingMarks(finding)], finding.summary, search),
    revisionNotice(report, revisions, visit),
    others.length > 0 && notice("note", "It is also in:", siblings),
    finding.reason && notice("note", h("b", {}, "It does not count: "), finding.reason),
    h(
      "div",
      { class: "columns" },
      h(
        "div",
        { class: "stack" },
        card(`Why it scores ${finding.score.toFixed(2)}`, waterfall(nodes)),
        callPath(proof),
      ),
      h(
        "div",
        { class: "stack" },
        findingFacts(finding),
        findingHistory(finding, revisions.slice(0, revision)),
        proofCard(report, finding.proofRef, nodes),
      ),
    ),
  ];
}
