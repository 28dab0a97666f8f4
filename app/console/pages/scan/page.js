// A scan, and the tabs under its verdict.

import { saved } from "../../lib/api.js";
import { h } from "../../lib/dom.js";
import { number } from "../../lib/format.js";
import { missingPage } from "../../lib/shell.js";
import { findingPage } from "../finding.js";
import { unknownsTab } from "../unknowns.js";
import { loadScan, revisionNotice, scanHref } from "./address.js";
import { diffTab } from "./diff.js";
import { entropyTab } from "./entropy.js";
import { entryTab } from "./entry.js";
import { findingsTab } from "./findings.js";
import { historyTab } from "./history.js";
import { inventoryTab } from "./inventory.js";
import { proofTab } from "./proof.js";
import { gapNotices, scanHeading, verdictBanner } from "./summary.js";

/** @type {PageMaker} */
export async function scanPage(visit) {
  const [, scan = "", chosen = "findings", finding] = visit.parts;
  if (finding) return findingPage(visit);
  const [report, revisions] = await loadScan(scan);
  /** @type {{ name: string, label: string, count?: number, make: (report: ScanReport, revisions: HistoryEntry[]) => Child | Promise<Child> }[]} */
  const tabs = [
    {
      name: "findings",
      label: "Findings",
      make: findingsTab,
      count: report.findings.filter(({ status }) => status === "open").length,
    },
    { name: "inventory", label: "Inventory", make: inventoryTab, count: report.components.length },
    { name: "entry", label: "Entry trace", make: entryTab },
    { name: "entropy", label: "Entropy", make: entropyTab },
    { name: "unknowns", label: "Unknowns", make: unknownsTab, count: report.unknowns.length },
    ...(saved ? [] : [{ name: "diff", label: "Diff", make: diffTab }]),
    { name: "history", label: "History", make: historyTab, count: revisions.length },
    { name: "proof", label: "Proof", make: proofTab },
  ];
  const tab = tabs.find(({ name }) => name === chosen);
  if (!tab || visit.signal.aborted) return missingPage(visit);
  const links = tabs.map(({ name, label, count }) =>
    h(
      "a",
      { href: scanHref(report.scanId, name), "aria-current": name === chosen && "page", "data-keep": name },
      label,
      count !== undefined && h("span", {}, number(count)),
    ),
  );
  return [
    scanHeading(report),
    revisionNotice(report, revisions, visit),
    verdictBanner(report, revisions),
    await gapNotices(report),
    h("nav", { class: "tabs", "aria-label": "Parts of the scan" }, links),
    await tab.make(report, revisions),
  ];
}
