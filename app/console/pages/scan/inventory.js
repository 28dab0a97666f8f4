// What is installed, and what the entrypoint uses of it.

import { badge } from "../../lib/badges.js";
import { h } from "../../lib/dom.js";
import { mentions } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { card, empty, muted } from "../../lib/parts.js";
import { choiceFilter, filter, fromMemory, paged, table, textFilter, toolbar } from "../../lib/tables.js";

/**
 * @param {ScanReport} report
 * @param {string} digest
 */
export function layerName({ entropy }, digest) {
  const place = entropy.layers.findIndex((layer) => layer.digest === digest);
  return h("span", { title: digest, class: "nowrap" }, place < 0 ? "no layer" : `Layer ${place + 1}`);
}

/** @param {ScanReport} report */
export function inventoryTab(report) {
  const { components, findings, scanId } = report;
  const open = Map.groupBy(
    findings.filter(({ status }) => status === "open"),
    ({ component }) => component,
  );
  /** @param {Component} component */
  const openFindings = ({ id, name }) => {
    const count = open.get(id)?.length;
    return count
      ? h("a", { href: href(["scans", scanId, "findings"], { q: name, revision: filter("revision") }) }, count)
      : muted("0");
  };
  /** @type {Column<Component>[]} */
  const columns = [
    {
      title: "Package",
      cell: (it) => [it.name, h("small", { class: "clipped" }, it.evidence[0]?.path)],
      class: "wide",
    },
    { title: "Version", cell: (it) => it.version || muted("unknown"), class: "name" },
    { title: "Kind", cell: (it) => it.ecosystem },
    {
      title: "Licence",
      cell: (it) => h("span", { class: "clipped", title: it.licenses?.join(", ") }, it.licenses?.join(", ")),
      class: "narrow",
    },
    { title: "From", cell: (it) => layerName(report, it.layer) },
    {
      title: "Entrypoint",
      cell: (it) =>
        it.usedByEntrypoint ? badge("accent", "Used", "It loads, or may load, one of its files") : muted("not loaded"),
      class: "nowrap",
    },
    { title: "Open findings", cell: openFindings, class: "figure" },
  ];
  /** @param {Component} component */
  const passes = ({ name, id, ecosystem, usedByEntrypoint }) =>
    (usedByEntrypoint || !filter("view")) &&
    (!filter("kind") || ecosystem === filter("kind")) &&
    mentions(filter("q"), [name, id]);
  const nothing = () =>
    empty(components.length ? "No package passes these filters." : "No package was found in this image.");
  const { element, reset } = paged(
    fromMemory(() => components.filter(passes)),
    (items) => table(columns, items),
    nothing,
  );
  const used = components.filter(({ usedByEntrypoint }) => usedByEntrypoint).length;
  /** @type {[string, string][]} */
  const kinds = [...new Set(components.map(({ ecosystem }) => ecosystem))].map((kind) => [kind, kind]);
  const controls = toolbar(
    textFilter("q", "Filter by name or purl", reset),
    choiceFilter(
      "view",
      "View",
      [
        ["", `Inventory: all ${components.length}`],
        ["usage", `Usage: the ${used} that may be loaded`],
      ],
      reset,
    ),
    kinds.length > 1 && choiceFilter("kind", "Kind", [["", "Every kind"], ...kinds], reset),
  );
  return card(null, controls, element);
}
