// What differs from another scan, by layer.

import { get } from "../../lib/api.js";
import { badge, deltaBadge, hash, scoreMeter, when } from "../../lib/badges.js";
import { h } from "../../lib/dom.js";
import { counted, words } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { card, empty, muted, notice, region } from "../../lib/parts.js";
import {
  choiceFilter,
  filter,
  fromMemory,
  fromServer,
  paged,
  switchFilter,
  table,
  textFilter,
  toolbar,
} from "../../lib/tables.js";
import { findingColumns } from "./findings.js";
import { layerName } from "./inventory.js";

const DIFF_ROWS = 15;

/** @type {Column<ComponentChange>[]} */
const CHANGE_COLUMNS = [
  {
    title: "Change",
    cell: ({ kind }) => badge(kind === "added" ? "accent" : kind === "downgraded" ? "warn" : "plain", words(kind)),
  },
  { title: "Package", cell: (it) => it.name, class: "wide" },
  { title: "Before", cell: (it) => it.oldVersion ?? muted("absent"), class: "nowrap" },
  {
    title: "Now",
    cell: (it) => [it.newVersion ?? muted("absent"), h("small", {}, it.fields?.join(", "))],
    class: "nowrap",
  },
  {
    title: "Entrypoint",
    cell: (it) => (it.usedByEntrypoint ? badge("accent", "Used") : muted("not loaded")),
    class: "nowrap",
  },
];

/** @param {string} scanId */
function chooser(scanId) {
  /** @param {ScanSummary} other */
  const name = (other) =>
    other.scanId === scanId
      ? [other.image, muted(" (this scan)")]
      : h("a", { href: href(["scans", scanId, "diff"], { old: other.scanId }) }, other.image);
  /** @type {Column<ScanSummary>[]} */
  const columns = [
    { title: "Image", cell: name, class: "wide" },
    { title: "Digest", cell: (it) => hash(it.imageDigest), class: "nowrap" },
    { title: "Score", cell: (it) => scoreMeter(it.score) },
    { title: "Scored", cell: (it) => when(it.updatedAt), class: "nowrap" },
  ];
  const source = fromServer("scans", () => ({ q: filter("q"), all: true }));
  const { element, reset } = paged(
    source,
    (items) => table(columns, items),
    () => empty("No scan has that name."),
    DIFF_ROWS,
  );
  return card("Choose a scan to compare this one with", toolbar(textFilter("q", "Filter by image", reset)), element);
}

/**
 * @template T
 * @param {Child} title
 * @param {Column<T>[]} columns
 * @param {T[]} rows
 */
function diffCard(title, columns, rows) {
  return card(
    title,
    paged(
      fromMemory(() => rows),
      (items) => table(columns, items),
      () => muted("None."),
      DIFF_ROWS,
    ).element,
  );
}

/** @param {ScanReport} report */
export function diffTab(report) {
  const { scanId } = report;
  if (!filter("old")) return chooser(scanId);
  const { element, load } = region(async () => {
    /** @type {Diff} */
    const diff = await get("diff", { old: filter("old"), new: scanId, view: filter("view") });
    /** @type {(title: string, side: DiffSide, findings: Finding[]) => Child} */
    const findingsCard = (title, side, findings) =>
      diffCard(
        `${counted(findings.length, "finding")} ${title}`,
        findingColumns(({ key }) => href(["scans", side.scanId, "findings", key])),
        findings,
      );
    const layers = diff.layers
      .map((layer) => ({
        ...layer,
        changes: layer.changes.filter(({ kind }) => kind !== "metadata" || filter("metadata")),
      }))
      .filter(({ changes }) => changes.length > 0);
    const gaps = [diff.old, diff.new].filter(({ notCovered }) => notCovered.length);
    return [
      h(
        "p",
        { class: "row" },
        "Compared with",
        h("a", { href: href(["scans", diff.old.scanId]) }, diff.old.image),
        "the score is",
        deltaBadge(diff.new.score - diff.old.score),
      ),
      gaps.map(({ image }) =>
        notice("warn", `Part of ${image} was not checked, so a finding may be missing from that side.`),
      ),
      layers.length === 0 && card(null, empty("The two hold the same packages.")),
      layers.map(({ digest, inNewImage, changes }) => {
        const title = [
          inNewImage ? layerName(report, digest) : "A layer of the other image",
          " ",
          hash(digest),
          muted(` · ${counted(changes.length, "change")}`),
        ];
        return diffCard(title, CHANGE_COLUMNS, changes);
      }),
      findingsCard("gained", diff.new, diff.findingsGained),
      findingsCard("lost", diff.old, diff.findingsLost),
    ];
  });
  const view = choiceFilter(
    "view",
    "View",
    [
      ["", "Inventory"],
      ["usage", "Usage"],
    ],
    load,
  );
  return [
    toolbar(
      view,
      switchFilter("metadata", "Include changes of use or licence", load),
      h("a", { href: href(["scans", scanId, "diff"]) }, "Choose another scan"),
    ),
    element,
  ];
}
