// Which images hold a vulnerability or a package, and which upgrade helps most.

import { findingMarks, reachBadge, scoreMeter } from "../lib/badges.js";
import { h } from "../lib/dom.js";
import { number } from "../lib/format.js";
import { href } from "../lib/links.js";
import { card, empty, heading, muted } from "../lib/parts.js";
import { filter, fromServer, paged, switchFilter, table, toolbar } from "../lib/tables.js";

/** @param {Holder} holder */
function worstFinding({ scanId, findings: [worst, ...rest] }) {
  if (!worst) return muted("no finding");
  const link = h("a", { href: href(["scans", scanId, "findings", worst.key]) }, worst.id);
  return h(
    "div",
    { class: "row nowrap" },
    link,
    findingMarks(worst),
    rest.length > 0 && muted(`and ${rest.length} more`),
  );
}

/** @type {Column<Holder>[]} */
const HOLDER_COLUMNS = [
  { title: "Score", cell: ({ findings: [worst] }) => worst && scoreMeter(worst.score) },
  { title: "Image", cell: (it) => h("a", { href: href(["scans", it.scanId]) }, it.image), class: "wide" },
  { title: "Package", cell: (it) => [it.package, h("small", {}, it.version)], class: "nowrap" },
  { title: "Worst finding", cell: worstFinding },
  {
    title: "Fixed in",
    cell: ({ findings: [worst] }) => worst && (worst.fixedVersion ?? muted("no fix")),
    class: "nowrap",
  },
  { title: "Reachability", cell: ({ findings: [worst] }) => worst && reachBadge(worst) },
];

/** @type {PageMaker} */
export async function searchPage() {
  const name = filter("name");
  const nothing = () =>
    filter("reachable")
      ? empty(
          "No path to it is proven in any image.",
          "That does not rule it out. Clear the filter to see where its reachability is unknown.",
        )
      : empty(
          "No image is known to hold it.",
          "Give a whole id, such as CVE-2024-6119, or a package's whole name. A vulnerability is found only if a loaded feed has it.",
        );
  const source = fromServer("fleet/find", () => ({ name: name || " ", reachable: filter("reachable") }));
  const { element, reset } = paged(source, (items) => table(HOLDER_COLUMNS, items), nothing);
  return [
    heading(`Images with ${name}`),
    card(null, toolbar(switchFilter("reachable", "Only where it is reachable", reset)), element),
  ];
}

/** @type {PageMaker} */
export async function upgradesPage() {
  /** @type {Column<Upgrade>[]} */
  const columns = [
    { title: "Package", cell: (it) => h("a", { href: href(["search"], { name: it.package }) }, it.package) },
    { title: "Upgrade to", cell: (it) => it.to },
    { title: "Risk removed", cell: (it) => h("b", {}, it.riskRemoved.toFixed(2)), class: "figure" },
    { title: "Findings", cell: (it) => number(it.findings), class: "figure" },
    { title: "Images", cell: (it) => number(it.images), class: "figure" },
  ];
  const { element } = paged(
    fromServer("fleet/upgrades"),
    (items) => table(columns, items),
    () => empty("No open finding has a fix."),
  );
  return [
    heading("Upgrades", "Ranked by the sum of the scores of the open findings that each one fixes, across the fleet."),
    card(null, element),
  ];
}
