// What the image's own score is made of, and what it was based on.

import { at, get } from "../../lib/api.js";
import { badge } from "../../lib/badges.js";
import { proofCard, waterfall } from "../../lib/breakdown.js";
import { h } from "../../lib/dom.js";
import { number } from "../../lib/format.js";
import { card, empty, muted } from "../../lib/parts.js";
import { table } from "../../lib/tables.js";

/** @type {Record<string, string>} */
const STATE_NAMES = {
  U1: "Calls that cannot be followed",
  U2: "Packages with no exact name",
  U3: "Advisories that few have reviewed",
  U4: "Parts that were not checked",
};

/** @type {Column<Feed>[]} */
export const FEED_COLUMNS = [
  { title: "Feed", cell: (it) => it.name },
  { title: "Records", cell: (it) => number(it.records), class: "figure" },
  { title: "Data of", cell: (it) => (Date.parse(it.asOf) ? it.asOf.slice(0, 10) : muted("not stated")) },
];

/** @param {ScanReport} report */
export async function proofTab(report) {
  const { scanId, revision, uncertainty, feeds } = report;
  /** @type {ImageProof} */
  const { nodes, proofRoot } = await get(at`scans/${scanId}/proofs`, { revision });
  const states = uncertainty.states.map(({ code, tier, evidence = [] }) => [
    h("div", { class: "row" }, badge("plain", `${code}, tier ${tier}`), h("b", {}, STATE_NAMES[code])),
    h(
      "ul",
      {},
      evidence.map(({ detail }) => h("li", {}, detail)),
    ),
  ]);
  const facts = [
    card("How the score adds up", waterfall(nodes)),
    card("What is uncertain", states.length ? states : muted("Nothing.")),
    card("Feeds that it used", feeds.length ? table(FEED_COLUMNS, feeds) : empty("No feed was loaded.")),
  ];
  return h("div", { class: "columns" }, h("div", { class: "stack" }, facts), proofCard(report, proofRoot, nodes));
}
