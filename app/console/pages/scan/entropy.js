// Opaque bytes: by layer as a donut, and along each file as a heat map.

import { apiUrl, at, get, saved } from "../../lib/api.js";
import { badge, hash } from "../../lib/badges.js";
import { h, svg } from "../../lib/dom.js";
import { bytes, mentions, percent } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { card, definitions, empty, muted } from "../../lib/parts.js";
import { choiceFilter, filter, fromMemory, paged, table, textFilter, toolbar } from "../../lib/tables.js";
import { layerName } from "./inventory.js";

/** In tenths of a bit for each byte. */
const OPAQUE = 72;
const DENSE = 65;
const LAYER_COLOURS = 6;

/** @type {Record<string, [Tone, string, string]>} */
const FLAGS = {
  packed: ["bad", "Packed-like", "It is opaque, and is built as packers build"],
  stripped: ["plain", "Stripped", "It has no symbol table"],
  "no-symbols": ["warn", "No symbols", "It names none of its functions"],
  "writable-code": ["warn", "Writable code", "A segment can be both written and run"],
  "no-section-table": ["warn", "No section table", "Compilers always write one"],
  "entry-beside-opaque-code": ["warn", "Starts in opaque code", "Its entry point is in or beside an opaque range"],
};

/** @param {string[]} flags */
function riskChips(flags) {
  return flags.map((flag) => {
    const [tone, label, meaning] = FLAGS[flag] ?? ["warn", flag, "A packer's mark"];
    return badge(tone, label, meaning);
  });
}

/** @param {number} tenths */
function heatClass(tenths) {
  return tenths >= OPAQUE ? "opaque" : tenths >= DENSE ? "dense" : "clear";
}

/**
 * A cell's height says what its colour does.
 * @param {FileEntropy} file
 */
function heatMap({ profile, size }) {
  const label = `${profile.filter((tenths) => tenths >= OPAQUE).length} of ${profile.length} stretches have an opaque window`;
  const cells = profile.map((tenths, place) => {
    const title = `From 0x${Math.floor((size * place) / profile.length).toString(16)}: up to ${(tenths / 10).toFixed(1)} bits`;
    return h("i", { class: heatClass(tenths), "--share": tenths >= OPAQUE ? 1 : tenths / 100, title });
  });
  return h("div", { class: "heat", role: "img", "aria-label": label }, cells);
}

/**
 * The thick ring is each layer's share of the image, and the thin one outside it the part of that layer that is opaque.
 * @param {ScanReport["entropy"]} entropy
 * @param {(digest: string) => string} link
 */
function donut({ layers, imageOpaqueRatio }, link) {
  const whole = layers.reduce((sum, layer) => sum + layer.totalBytes, 0) || 1;
  /** @type {(kind: string, radius: number, from: number, size: number) => SVGElement} */
  const arc = (kind, radius, from, size) =>
    svg("circle", {
      class: kind,
      r: radius,
      pathLength: 1,
      "stroke-dasharray": `${size} 2`,
      transform: `rotate(${from * 360 - 90})`,
    });
  let start = 0;
  const slices = layers.map(({ digest, totalBytes, opaqueBytes, opaqueRatio }, place) => {
    const [from, share] = [start, totalBytes / whole];
    start += share;
    const title = svg("title", {}, `Layer ${place + 1}: ${bytes(totalBytes)}, ${percent(opaqueRatio)} opaque`);
    const slice = arc(`slice layer-${place % LAYER_COLOURS}`, 38, from, Math.max(share - 0.006, 0.003));
    return svg(
      "a",
      { href: link(digest), tabindex: -1 },
      title,
      slice,
      opaqueBytes > 0 && arc("opaque", 49, from, Math.max(opaqueBytes / whole, 0.003)),
    );
  });
  const centre = [svg("text", { y: 3, class: "total" }, percent(imageOpaqueRatio)), svg("text", { y: 14 }, "opaque")];
  return svg("svg", { class: "donut", viewBox: "-53 -53 106 106" }, slices, centre);
}

/** @param {ScanReport} report */
function layersCard(report) {
  const { entropy, scanId } = report;
  /** @param {string} layer */
  const link = (layer) => href(["scans", scanId, "entropy"], { layer, revision: filter("revision") });
  /** @param {LayerOpacity} layer */
  const name = (layer) => {
    const swatch = h("i", { class: `swatch layer-${entropy.layers.indexOf(layer) % LAYER_COLOURS}` });
    return h(
      "span",
      { class: "row nowrap" },
      swatch,
      h("a", { href: link(layer.digest), "data-keep": layer.digest }, layerName(report, layer.digest)),
    );
  };
  /** @type {Column<LayerOpacity>[]} */
  const columns = [
    { title: "Layer", cell: name },
    { title: "Digest", cell: (it) => hash(it.digest) },
    { title: "Size", cell: (it) => bytes(it.totalBytes), class: "figure" },
    { title: "Opaque", cell: (it) => percent(it.opaqueRatio), class: "figure" },
    { title: "Why risky", cell: (it) => h("div", { class: "row" }, riskChips(it.indicators)) },
  ];
  const penalty = definitions([
    ["Adds to the score", entropy.entropyPenalty.toFixed(3)],
    ["The ring", "Each layer's size, with its opaque part marked outside"],
  ]);
  return card(
    "Layers",
    h(
      "div",
      { class: "beside" },
      donut(entropy, link),
      h("div", { class: "stack" }, table(columns, entropy.layers), penalty),
    ),
  );
}

/** @param {ScanReport} report */
export async function entropyTab(report) {
  const { entropy, scanId, revision } = report;
  if (!entropy.layers.length) return card(null, empty("This scan has no layer to measure."));
  const path = at`scans/${scanId}/entropy`;
  /** @type {Entropy} */
  const { reports } = await get(path, { revision, windows: false });
  const files = reports.flatMap(({ layerDigest, files }) => files.map((file) => ({ ...file, layerDigest })));
  files.sort((a, b) => b.opaqueBytes - a.opaqueBytes || b.rawOpaqueBytes - a.rawOpaqueBytes);
  /** @param {FileEntropy} file */
  const chips = ({ flags, explained }) => [
    riskChips(flags),
    [...new Set(explained.map(({ reason }) => reason))].map((reason) =>
      badge("good", `Explained: ${reason.replaceAll("-", " ")}`, "That part decodes, so it is not counted"),
    ),
  ];
  /** @type {Column<(typeof files)[number]>[]} */
  const columns = [
    {
      title: "File",
      cell: (it) => [
        it.path.split("/").at(-1),
        h(
          "small",
          {},
          layerName(report, it.layerDigest),
          ` · ${bytes(it.size)} · ${it.path.replace(/\/[^/]*$/, "") || "/"}`,
        ),
      ],
    },
    { title: "From its start to its end", cell: heatMap },
    {
      title: "Opaque",
      cell: (it) => [percent(it.opaqueRatio), h("small", {}, bytes(it.opaqueBytes))],
      class: "figure",
    },
    { title: "Why risky", cell: (it) => h("div", { class: "row" }, chips(it)) },
  ];
  const rows = () =>
    files.filter(
      (it) =>
        (!filter("layer") || it.layerDigest === filter("layer")) &&
        (filter("all") || it.opaqueBytes) &&
        mentions(filter("q"), [it.path]),
    );
  const { element, reset } = paged(
    fromMemory(rows),
    (items) => table(columns, items),
    () => empty("No file here has opaque bytes."),
    20,
  );
  /** @type {[string, string][]} */
  const layers = entropy.layers.map(({ digest }, place) => [digest, `Layer ${place + 1}`]);
  const legend = [
    [40, "Under 6.5 bits"],
    [DENSE, "Dense"],
    [OPAQUE, "Opaque: 7.2 bits or more"],
  ].map(([tenths, text]) =>
    h(
      "span",
      { class: "row" },
      h(
        "span",
        { class: "heat key" },
        h("i", { class: heatClass(Number(tenths)), "--share": tenths === OPAQUE ? 1 : Number(tenths) / 100 }),
      ),
      muted(text),
    ),
  );
  const controls = toolbar(
    textFilter("q", "Filter by path", reset),
    choiceFilter("layer", "Layer", [["", "Every layer"], ...layers], reset),
    choiceFilter(
      "all",
      "Files",
      [
        ["", "With unexplained bytes"],
        ["true", "Those that decode too"],
      ],
      reset,
    ),
    !saved &&
      h(
        "a",
        { class: "end", href: apiUrl(path, { revision }), download: "entropy.report.json" },
        "Download entropy.report.json",
      ),
  );
  return [layersCard(report), card("Files", controls, h("div", { class: "legend" }, legend), element)];
}
