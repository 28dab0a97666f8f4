// The facts that are missing, as cards that open.

import { at, get } from "../lib/api.js";
import { badge, scoreMeter } from "../lib/badges.js";
import { proofTree, waterfall } from "../lib/breakdown.js";
import { h } from "../lib/dom.js";
import { sentence, words } from "../lib/format.js";
import { href } from "../lib/links.js";
import { disclosure, empty, heading, muted, region } from "../lib/parts.js";
import { choiceFilter, filter, fromMemory, fromServer, paged, toolbar } from "../lib/tables.js";

const SHOWN_REASONS = 3;
const CARDS_PER_PAGE = 25;

/** @type {Record<string, string>} */
const UNKNOWN_KINDS = {
  missing_vex: "No VEX statement",
  unclear_version: "Unclear version",
  ambiguous_indirect_call: "Ambiguous calls",
  packed_binary: "Packed binary",
  unowned_binary: "Binary of no package",
};

/**
 * @param {UnknownEntry} unknown
 * @param {number} [revision] Given on a scan's own page, where its name is not repeated.
 */
function unknownCard({ id, kind, subject, reasons, remedy, score, scanId, image }, revision) {
  const proof = async () => {
    /** @type {{ nodes: ProofNode[] }[]} */
    const proofs = await get(at`scans/${scanId}/proofs/${id}`, { revision });
    return proofs.map(({ nodes }) => h("div", { class: "columns" }, waterfall(nodes), proofTree(nodes)));
  };
  const summary = [
    scoreMeter(score),
    h("b", {}, subject),
    badge("plain", UNKNOWN_KINDS[kind] ?? words(kind)),
    !revision && muted(image),
  ];
  return disclosure({ class: "card unknown" }, summary, () => [
    h(
      "ul",
      {},
      reasons.slice(0, SHOWN_REASONS).map((reason) => h("li", {}, sentence(reason))),
    ),
    h("p", {}, muted("To close it: "), h("code", {}, remedy)),
    !revision && h("p", {}, h("a", { href: href(["scans", scanId]) }, "Open the scan")),
    disclosure({ class: "proof" }, "View proof", () => region(proof).element),
  ]);
}

/**
 * @param {(offset: number, limit: number) => Promise<Page<UnknownEntry>>} source
 * @param {number} [revision]
 */
function unknownList(source, revision) {
  const cards = paged(
    source,
    (items) =>
      h(
        "div",
        { class: "stack tight" },
        items.map((unknown) => unknownCard(unknown, revision)),
      ),
    () => empty(filter("kind") ? "No unknown is of this kind." : "No fact is known to be missing."),
    CARDS_PER_PAGE,
  );
  return [
    toolbar(choiceFilter("kind", "Kind", [["", "Every kind"], ...Object.entries(UNKNOWN_KINDS)], cards.reset)),
    cards.element,
  ];
}

/** @param {ScanReport} report */
export function unknownsTab({ unknowns, scanId, image, revision }) {
  const entries = unknowns.map((unknown) => ({ ...unknown, scanId, image }));
  return unknownList(
    fromMemory(() => entries.filter(({ kind }) => !filter("kind") || kind === filter("kind"))),
    revision,
  );
}

/** @type {PageMaker} */
export async function unknownsPage() {
  return [
    heading("Unknowns", "Facts that are missing, ranked by what they could hide."),
    unknownList(fromServer("unknowns", () => ({ kind: filter("kind") }))),
  ];
}
