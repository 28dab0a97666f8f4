// A scan's findings, with filters.

import { deltaBadge, findingMarks, NOTICEABLE, reachBadge, scoreMeter } from "../../lib/badges.js";
import { fill, h } from "../../lib/dom.js";
import { counted, mentions, percent, sentence } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { card, empty, muted } from "../../lib/parts.js";
import { choiceFilter, filter, fromMemory, paged, switchFilter, table, textFilter, toolbar } from "../../lib/tables.js";
import { scanHref } from "./address.js";

/**
 * @param {(finding: Finding) => string} link
 * @param {FindingChange[]} changes
 * @returns {Column<Finding>[]}
 */
export function findingColumns(link, changes = []) {
  const moved = new Map(
    changes.filter(({ delta }) => Math.abs(delta) >= NOTICEABLE).map((change) => [change.proofAfter, change]),
  );
  /** @param {Finding} finding */
  const name = (finding) => {
    const change = moved.get(finding.proofRef);
    const marks = [findingMarks(finding), change && deltaBadge(change.delta, change.message)];
    return [
      h("div", { class: "row" }, h("a", { href: link(finding), class: "nowrap" }, finding.id), marks),
      h("small", { class: "clipped", title: finding.summary }, finding.reason ?? finding.summary),
    ];
  };
  return [
    { title: "Score", cell: (it) => scoreMeter(it.score) },
    { title: "Vulnerability", cell: name, class: "wide" },
    { title: "Package", cell: (it) => [it.package, h("small", {}, it.version)], class: "name" },
    { title: "Fixed in", cell: (it) => it.fixedVersion ?? muted("no fix") },
    { title: "Severity", cell: (it) => (it.severity === "unknown" ? "Unrated" : sentence(it.severity)) },
    { title: "EPSS", cell: (it) => (it.epss === null ? muted("none") : percent(it.epss)), class: "figure" },
    { title: "Reachability", cell: reachBadge },
  ];
}

/** @param {Finding} finding */
function passesFilters(finding) {
  return (
    (filter("status") === "all" || finding.status === (filter("status") || "open")) &&
    (!filter("reach") || finding.reachability === filter("reach")) &&
    finding.cvss >= Number(filter("cvss")) &&
    (!filter("fixable") || finding.fixedVersion !== null) &&
    (!filter("kev") || finding.kev) &&
    mentions(filter("q"), [finding.id, finding.package, ...finding.aliases])
  );
}

/**
 * @param {ScanReport} report
 * @param {HistoryEntry[]} revisions
 */
export function findingsTab({ scanId, revision, findings, coverage }, revisions) {
  const columns = findingColumns(
    (finding) => scanHref(scanId, "findings", finding.key),
    revisions[revision - 1]?.changes,
  );
  const count = h("span", { class: "muted end", role: "status" });
  const rows = () => {
    const kept = findings.filter(passesFilters);
    fill(count, `${kept.length} of ${counted(findings.length, "finding")}`);
    return kept;
  };
  const everything = h(
    "a",
    { href: href(["scans", scanId, "findings"], { status: "all", revision: filter("revision") }) },
    "Show every finding",
  );
  const nothing = () => {
    if (findings.length) return empty("No finding passes these filters.", everything);
    const isWhole = coverage.every(({ covered }) => covered);
    return isWhole
      ? empty("No advisory matches this image.")
      : empty("Nothing was found, but part of the image was not checked.", "The gaps are listed above.");
  };
  const { element, reset } = paged(fromMemory(rows), (items) => table(columns, items), nothing);
  const controls = toolbar(
    textFilter("q", "Filter by id or package", reset),
    choiceFilter(
      "status",
      "Status",
      [
        ["", "Open"],
        ["suppressed", "Suppressed"],
        ["all", "Open and suppressed"],
      ],
      reset,
    ),
    choiceFilter(
      "reach",
      "Reachability",
      [
        ["", "Any reachability"],
        ["reachable", "Reachable"],
        ["unknown", "Unknown"],
        ["not-proven-reachable", "Not proven reachable"],
      ],
      reset,
    ),
    choiceFilter(
      "cvss",
      "Severity",
      [
        ["", "Any severity"],
        ["4", "Medium or worse"],
        ["7", "High or worse"],
        ["9", "Critical"],
      ],
      reset,
    ),
    switchFilter("fixable", "Has a fix", reset),
    switchFilter("kev", "Exploited", reset),
    count,
  );
  return card(null, controls, element);
}
