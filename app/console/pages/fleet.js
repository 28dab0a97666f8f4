// Every image, the riskiest first, and what changed today.

import { at, get, may } from "../lib/api.js";
import { badge, deltaBadge, hash, scoreMeter, verdictBadge, when } from "../lib/badges.js";
import { h } from "../lib/dom.js";
import { counted, number } from "../lib/format.js";
import { href } from "../lib/links.js";
import { card, empty, heading, muted, region } from "../lib/parts.js";
import { choiceFilter, filter, fromServer, paged, switchFilter, table, textFilter, toolbar } from "../lib/tables.js";
import { sparkline, trendChart } from "../lib/trend.js";

const SHOWN_CHANGES = 3;

/** @param {number} count */
function figure(count) {
  return count ? number(count) : muted("0");
}

/** @param {ScanSummary} scan */
function imageCell({ scanId, image, imageDigest, inFleet }) {
  return [
    h("a", { href: href(["scans", scanId]) }, image),
    h("small", {}, hash(imageDigest), !inFleet && " · with options of its own"),
  ];
}

/** @type {Column<RankedScan>[]} */
const FLEET_COLUMNS = [
  { title: "Verdict", cell: (it) => verdictBadge(it.verdict) },
  { title: "Score", cell: (it) => scoreMeter(it.score) },
  { title: "Image", cell: imageCell, class: "wide" },
  { title: "Trend", cell: (it) => sparkline(it.trend), class: "nowrap" },
  { title: "Open", cell: (it) => figure(it.findings.open), class: "figure" },
  { title: "Reachable", cell: (it) => figure(it.findings.reachable), class: "figure" },
  { title: "Exploited", cell: (it) => figure(it.findings.kev), class: "figure" },
  { title: "Fixable", cell: (it) => figure(it.findings.fixable), class: "figure" },
  { title: "Scored", cell: (it) => when(it.updatedAt), class: "nowrap" },
];

/** @param {Overview} overview */
function tiles({ images, verdicts, openFindings, reachable, kev, fixable, trend }) {
  /** @type {(label: string, value: string, detail: Child) => HTMLElement} */
  const tile = (label, value, detail) => h("div", { class: "card tile" }, muted(label), h("strong", {}, value), detail);
  /** @type {Verdict[]} */
  const order = ["block", "warn", "pass"];
  const counts = order.map(
    (verdict) =>
      !!verdicts[verdict] && h("span", { class: "row nowrap" }, verdictBadge(verdict), number(verdicts[verdict])),
  );
  return h(
    "div",
    { class: "tiles" },
    tile("Images", number(images), h("div", { class: "row" }, counts)),
    tile(
      "Open findings",
      number(openFindings),
      h("small", {}, `${number(reachable)} reachable, ${number(kev)} known exploited`),
    ),
    tile("With a fix", number(fixable), h("small", {}, h("a", { href: "#/upgrades" }, "Which upgrade helps most"))),
    tile("Mean score", trend.at(-1)?.meanScore.toFixed(2) ?? "…", trendChart(trend)),
  );
}

/**
 * @param {number} days
 * @returns {Query}
 */
function sinceMidnight(days) {
  const start = new Date();
  start.setHours(-24 * days, 0, 0, 0);
  return { since: start.toISOString() };
}

/** @param {ChangedScan} scan */
async function largestChange({ scanId, revisionBefore }) {
  /** @type {HistoryEntry[]} */
  const revisions = await get(at`scans/${scanId}/history`);
  const changes = revisions.slice(revisionBefore).flatMap((entry) => entry.changes);
  const [largest] = changes.toSorted((a, b) => Math.abs(b.delta) - Math.abs(a.delta));
  if (!largest) return muted("No finding changed");
  const rest =
    changes.length > 1 &&
    h("a", { href: href(["scans", scanId, "history"]) }, `and ${counted(changes.length - 1, "other change")}`);
  return [`${largest.id} in ${largest.package}: ${largest.message}`, h("small", {}, rest)];
}

/** @type {Column<ChangedScan>[]} */
const CHANGED_COLUMNS = [
  {
    title: "Change",
    cell: (it) => (it.revision > it.revisionBefore ? deltaBadge(it.score - it.scoreBefore) : badge("accent", "New")),
  },
  { title: "Score", cell: (it) => scoreMeter(it.score) },
  { title: "Image", cell: (it) => h("a", { href: href(["scans", it.scanId]) }, it.image), class: "name" },
  {
    title: "The finding that moved most",
    cell: (it) => (it.revision > it.revisionBefore ? region(() => largestChange(it)).element : muted("Its first scan")),
    class: "wide",
  },
];

async function changedToday() {
  /** @type {Page<ChangedScan>} */
  const { items, total } = await get("fleet/changes", { ...sinceMidnight(0), limit: SHOWN_CHANGES });
  const more = h(
    "p",
    {},
    h("a", { href: "#/changes" }, total > items.length ? `All ${number(total)}, and earlier days` : "Earlier days"),
  );
  return [total ? table(CHANGED_COLUMNS, items) : muted("No image was scanned or rescored today."), more];
}

/** @type {PageMaker} */
export async function changesPage() {
  const source = fromServer("fleet/changes", () => sinceMidnight(Number(filter("days"))));
  const { element, reset } = paged(
    source,
    (items) => table(CHANGED_COLUMNS, items),
    () => empty("No image was scanned or rescored in that time."),
    10,
  );
  const period = choiceFilter(
    "days",
    "Period",
    [
      ["", "Today"],
      ["1", "Since yesterday"],
      ["7", "In the last week"],
      ["30", "In the last 30 days"],
    ],
    reset,
  );
  return [
    heading("What changed", "The largest move of an image's score comes first."),
    card(null, toolbar(period), element),
  ];
}

/** @type {PageMaker} */
export async function fleetPage() {
  /** @type {[Overview, Page<ScanSummary>]} */
  const [overview, any] = await Promise.all([get("fleet"), get("scans", { all: true, limit: 1 })]);
  if (any.total === 0) {
    const start = may("scan") && h("a", { class: "button primary", href: "#/new" }, "Scan an image");
    const advice = [
      "From a terminal, with a token in PROOFLINE_TOKEN: ",
      h("code", {}, `proofline scan IMAGE --server ${location.origin}`),
    ];
    return [
      heading("Fleet"),
      card(null, empty("No image has been scanned yet.", advice), h("div", { class: "row centred" }, start)),
    ];
  }
  const source = fromServer("scans", () => ({ q: filter("q"), verdict: filter("verdict"), all: filter("all") }));
  const { element, reset } = paged(
    source,
    (items) => table(FLEET_COLUMNS, items),
    () => empty("No image passes these filters."),
    25,
  );
  const controls = toolbar(
    textFilter("q", "Filter by image", reset),
    choiceFilter(
      "verdict",
      "Verdict",
      [
        ["", "Any verdict"],
        ["block", "Block"],
        ["warn", "Warn"],
        ["pass", "Pass"],
      ],
      reset,
    ),
    switchFilter("all", "Include scans with their own policy, VEX or entrypoint", reset),
  );
  return [
    heading("Fleet"),
    tiles(overview),
    card("Changed today", region(changedToday).element),
    card("Images by risk", controls, element),
  ];
}
