// The call graphs of single binaries.

import { apiUrl, at, BINARY, get, may, send } from "../lib/api.js";
import { badge, hash } from "../lib/badges.js";
import { h, icon, plain, svg } from "../lib/dom.js";
import { counted, number, words } from "../lib/format.js";
import { certainty, graphView } from "../lib/graph-view.js";
import { href } from "../lib/links.js";
import { button, card, empty, heading, muted, outcomeArea, perform, region } from "../lib/parts.js";
import { choiceFilter, filter, fromServer, paged, switchFilter, table, textFilter, toolbar } from "../lib/tables.js";

const SYMBOL_ROWS = 16;
const EDGE_ROWS = 10;

/** @param {GraphSummary} graph */
function variantName({ variants, binary }) {
  return variants.map(({ variant_type }) => variant_type).join(", ") || binary.arch;
}

/** @type {PageMaker} */
export async function binariesPage() {
  /** @type {Column<GraphSummary>[]} */
  const columns = [
    {
      title: "Binary",
      cell: (it) => [
        h("a", { href: href(["binaries", it.graphHash]) }, it.name ?? "Unnamed"),
        h("small", {}, hash(it.graphHash)),
      ],
      class: "wide",
    },
    { title: "Format", cell: (it) => it.binary.format },
    { title: "Variant", cell: variantName, class: "nowrap" },
    { title: "Nodes", cell: (it) => number(it.graph_stats.node_count), class: "figure" },
    { title: "Edges", cell: (it) => number(it.graph_stats.edge_count), class: "figure" },
  ];
  const nothing = () =>
    empty(
      "No call graph has been built.",
      "Choose Call graph beside a file in a scan's entry trace, or upload an ELF, PE or Mach-O file.",
    );
  const outcome = outcomeArea();
  const picker = h("input", { type: "file", hidden: true, "aria-label": "A binary" });
  const build = async () => {
    const [body] = picker.files ?? [];
    picker.value = "";
    /** @type {GraphSummary} */
    const { graphHash } = await send(`${BINARY}/graphs`, { body, query: { name: body?.name } });
    location.assign(href(["binaries", graphHash]));
    return null;
  };
  picker.addEventListener("change", () => perform(outcome, "Building the call graph", build));
  const actions = may("scan") && [picker, button("Upload a binary", () => picker.click(), "primary")];
  const { element } = paged(fromServer(`${BINARY}/graphs`), (items) => table(columns, items), nothing);
  return [heading("Binaries", "Signed call graphs of single files.", actions), outcome, card(null, element)];
}

/** @type {Map<string, { verified: boolean, problems: string[] }>} Checking a large graph takes a second, and each click on a node shows the page anew. */
const verifications = new Map();

/** @param {string} graphHash */
async function verificationBadge(graphHash) {
  /** @type {{ verified: boolean, problems: string[] }} */
  const outcome = verifications.get(graphHash) ?? (await send(`${BINARY}/verify`, { body: { graphHash } }));
  verifications.set(graphHash, outcome);
  return outcome.verified
    ? badge("good", [icon("good"), "Signature verified"])
    : badge("bad", [icon("bad"), "Unverified"], outcome.problems.join("; "));
}

/** @param {GraphSummary} graph */
async function variantPicker({ graphHash, variantGroup }) {
  /** @type {Page<GraphSummary>} */
  const { items } = await get(`${BINARY}/graphs`, { variantGroup, limit: 1000 });
  const options = items.map(
    (it) => new Option(plain(variantName(it)), it.graphHash, false, it.graphHash === graphHash),
  );
  const picker = h("select", { "aria-label": "Variant", "data-keep": "variant" }, options);
  picker.addEventListener("change", () => location.assign(href(["binaries", picker.value])));
  return h("label", { class: "switch" }, muted("Variant"), picker);
}

/** @param {number} confidence */
function confidenceKey(confidence) {
  return svg(
    "svg",
    { class: "edge-key", viewBox: "0 0 28 8", "aria-hidden": true },
    svg("path", { d: "M0 4h28", class: `edge ${certainty(confidence)}` }),
  );
}

/** @type {PageMaker} */
export async function binaryPage({ parts: [, name = ""] }) {
  const root = at`${BINARY}/graphs/${name}`;
  /** @type {GraphSummary} */
  const graph = await get(root);
  /** @param {{ id: string }} node */
  const link = ({ id }) =>
    href(["binaries", name], {
      symbol: id,
      depth: filter("depth"),
      sure: filter("sure"),
      q: filter("q"),
      stripped: filter("stripped"),
    });

  /** @type {(title: string, end: "from" | "to", focus: string) => Child} */
  const edgeCard = (title, end, focus) => {
    /** @type {Column<NamedEdge>[]} */
    const columns = [
      {
        title: "Symbol",
        cell: (it) => h("a", { href: link({ id: it[end] }) }, h("code", {}, end === "from" ? it.caller : it.callee)),
      },
      { title: "How", cell: (it) => words(it.reason), class: "nowrap" },
      {
        title: "Confidence",
        cell: (it) => [confidenceKey(it.confidence), ` ${Math.round(100 * it.confidence)}%`],
        class: "figure",
      },
    ];
    const source = fromServer(`${root}/edges`, () => ({
      [end === "from" ? "to" : "from"]: focus,
      minConfidence: filter("sure"),
    }));
    return card(
      title,
      paged(
        source,
        (items) => table(columns, items),
        () => muted("None in this file."),
        EDGE_ROWS,
      ).element,
    );
  };
  const explorer = region(async () => {
    /** @type {Surroundings} */
    const around = await get(`${root}/around`, {
      symbol: filter("symbol"),
      depth: filter("depth"),
      minConfidence: filter("sure"),
    });
    const { id, display, kind, start, roots, callers, callees } = around.focus;
    const facts = [muted(kind, start && ` at ${start}`), roots.map(({ reason }) => badge("accent", `Root: ${reason}`))];
    const keys = [
      [1, "90% sure or more"],
      [0.6, "60% or more"],
      [0, "less"],
    ].map(([least, text]) => h("span", { class: "row" }, confidenceKey(Number(least)), muted(text)));
    return [
      card(
        null,
        h("div", { class: "row" }, h("h2", {}, h("code", {}, display)), facts),
        graphView(around, link),
        h(
          "div",
          { class: "legend" },
          keys,
          muted("Callers are on the left. Click a node to go to it, drag to pan, scroll to zoom."),
        ),
      ),
      h(
        "div",
        { class: "columns" },
        edgeCard(`Into it: ${counted(callers, "edge")}`, "from", id),
        edgeCard(`Out of it: ${counted(callees, "edge")}`, "to", id),
      ),
    ];
  });

  /** @param {GraphNode} node */
  const symbolLink = (node) =>
    h(
      "li",
      {},
      h(
        "a",
        { href: link(node), class: "clipped", title: node.display, "aria-current": node.id === filter("symbol") },
        node.display,
        node.kind !== "function" && muted(` ${node.kind}`),
      ),
    );
  const source = fromServer(`${root}/symbols`, () => ({
    q: filter("q"),
    kind: filter("q") ? "" : "function",
    strippedOnly: filter("stripped"),
  }));
  const symbols = paged(
    source,
    (items) => h("ul", { class: "symbols" }, items.map(symbolLink)),
    () => empty("No symbol has that name."),
    SYMBOL_ROWS,
  );
  const finder = card(
    "Symbols",
    toolbar(
      textFilter("q", "Search symbols", symbols.reset),
      switchFilter("stripped", "Only those with no name", symbols.reset),
    ),
    symbols.element,
  );
  const controls = toolbar(
    choiceFilter(
      "depth",
      "Depth",
      [
        ["", "1 call each way"],
        ["2", "2 calls each way"],
        ["3", "3 calls each way"],
      ],
      explorer.load,
    ),
    choiceFilter(
      "sure",
      "Confidence",
      [
        ["", "Every edge"],
        ["0.6", "60% sure or more"],
        ["0.9", "90% sure or more"],
      ],
      explorer.load,
    ),
  );

  const { binary, graph_stats: size, evidence, graphHash } = graph;
  const facts = [
    `${binary.format}, ${binary.arch}`,
    counted(size.node_count, "node"),
    counted(size.edge_count, "edge"),
    `${number(evidence.stripped_symbols)} unnamed`,
    hash(graphHash),
  ];
  const actions = [
    graph.variantGroup && region(() => variantPicker(graph)).element,
    region(() => verificationBadge(graphHash)).element,
    h("a", { class: "button", href: apiUrl(`${root}/content`), download: true }, "Download"),
  ];
  return [
    heading(
      graph.name ?? "Unnamed binary",
      facts.map((fact) => h("span", {}, fact)),
      actions,
    ),
    h("div", { class: "sidebar" }, finder, h("div", { class: "stack" }, controls, explorer.element)),
  ];
}
