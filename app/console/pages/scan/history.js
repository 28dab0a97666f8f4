// What each revision changed, and why.

import { saved } from "../../lib/api.js";
import { deltaBadge, verdictBadge, when } from "../../lib/badges.js";
import { h } from "../../lib/dom.js";
import { counted, sentence } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { card, empty, muted } from "../../lib/parts.js";
import { fromMemory, paged, table } from "../../lib/tables.js";

const CHANGES_PER_PAGE = 10;

/** @param {HistoryEntry} entry */
export function causeOf({ causes }) {
  return `After ${causes.join(" and ").replace(/(\d{4}-\d\d-\d\d)T[\d:]+Z/g, "$1")}`;
}

/**
 * @param {ScanReport} report
 * @param {HistoryEntry[]} revisions
 */
export function historyTab({ scanId }, revisions) {
  /** @param {HistoryEntry} entry */
  const revisionCard = (entry) => {
    const { revision, at, score, verdict, changes } = entry;
    /** @param {FindingChange} change */
    const name = ({ id, proofAfter }) =>
      proofAfter && !saved ? h("a", { href: href(["scans", scanId, "findings", proofAfter], { revision }) }, id) : id;
    /** @type {Column<FindingChange>[]} */
    const columns = [
      { title: "Score", cell: (it) => deltaBadge(it.delta) },
      { title: "Vulnerability", cell: name, class: "nowrap" },
      { title: "Package", cell: (it) => it.package, class: "nowrap" },
      { title: "What changed", cell: (it) => sentence(it.message), class: "wide" },
    ];
    const before = revisions[revision - 2];
    const proof = !saved && h("a", { class: "end", href: href(["scans", scanId, "proof"], { revision }) }, "Its proof");
    return card(
      null,
      h(
        "div",
        { class: "row" },
        h("h2", {}, `Revision ${revision}`),
        verdictBadge(verdict),
        h("b", {}, score.toFixed(2)),
        before && deltaBadge(score - before.score),
        muted(when(at)),
        proof,
      ),
      h(
        "p",
        {},
        muted(before ? `${causeOf(entry)}: ${counted(changes.length, "finding")} changed.` : "The first scan."),
      ),
      changes.length > 0 &&
        paged(
          fromMemory(() => changes),
          (items) => table(columns, items),
          () => null,
          CHANGES_PER_PAGE,
        ).element,
    );
  };
  return paged(
    fromMemory(() => revisions.toReversed()),
    (items) => items.map(revisionCard),
    () => empty("There is no revision."),
    CHANGES_PER_PAGE,
  ).element;
}
