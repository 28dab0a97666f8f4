// The way from ENTRYPOINT to the program that keeps running, and the files that it loads.

import { at, may, send } from "../../lib/api.js";
import { badge } from "../../lib/badges.js";
import { h } from "../../lib/dom.js";
import { mentions, sentence } from "../../lib/format.js";
import { href } from "../../lib/links.js";
import { button, card, empty, muted, notice, outcomeArea, perform } from "../../lib/parts.js";
import { choiceFilter, filter, fromMemory, paged, table, textFilter, toolbar } from "../../lib/tables.js";

/** @type {Record<string, string>} */
const HOP_VERBS = { exec: "starts", helper: "runs", source: "reads", shebang: "is run by", launch: "launches" };

/** @param {Place} place */
function placeName({ file, line }) {
  return file ? `${file}${line ? `:${line}` : ""}` : "the image's configuration";
}

/**
 * Each step hangs under the file that takes it.
 * @param {Closure["entry"]} entry
 */
function chain({ hops = [], terminals }) {
  const steps = Map.groupBy(hops, ({ from }) => from.file);
  /** @type {(file: string) => Child} */
  const from = (file) => {
    const own = steps.get(file) ?? [];
    steps.delete(file);
    return own.map(({ from: place, kind, target }) => {
      const ends = kind === "exec" && terminals.includes(target);
      const line = h(
        "div",
        { class: "row" },
        muted(HOP_VERBS[kind] ?? kind),
        h("code", {}, target),
        ends && badge("accent", "Keeps running"),
        h("small", {}, place.file ? "at " : "from ", placeName(place)),
      );
      return h("li", {}, line, steps.has(target) && h("ol", {}, from(target)));
    });
  };
  return h("ol", { class: "chain" }, ["", ...steps.keys()].map(from));
}

/** @param {Closure} closure */
function doubts({ entry, openDoors, unanalysed = [] }) {
  /** @type {(title: string, lines: string[]) => Child} */
  const list = (title, lines) =>
    lines.length > 0 &&
    notice(
      "warn",
      h("b", {}, title),
      h(
        "ul",
        {},
        lines.map((line) => h("li", {}, line)),
      ),
    );
  return [
    entry.interactiveShell &&
      notice(
        "warn",
        "The entrypoint is a shell, which can run anything, so nothing is ruled out. ",
        h("code", {}, "scan --entrypoint COMMAND"),
        " names what really runs.",
      ),
    entry.outcome === "unresolved" && notice("warn", "The entrypoint could not be traced, so nothing is ruled out."),
    list(
      "Steps that could not be followed",
      (entry.diagnostics ?? []).map((it) => `${placeName(it.at)}: ${it.reason} (${it.subject})`),
    ),
    list("Other programs may be started at run time", openDoors),
    list(
      "Code that could not be read",
      unanalysed.map(({ path, detail }) => `${path}: ${detail}`),
    ),
  ];
}

/**
 * @param {string} scanId
 * @param {string} path
 */
function graphButton(scanId, path) {
  const outcome = outcomeArea();
  const open = async () => {
    /** @type {GraphSummary} */
    const { graphHash } = await send(at`scans/${scanId}/graphs`, { query: { path } });
    if (outcome.isConnected) location.assign(href(["binaries", graphHash]));
    return null;
  };
  return may("scan") && [button("Call graph", () => perform(outcome, "Building", open), "small"), outcome];
}

/** @param {ScanReport} report */
export function entryTab({ closure, scanId }) {
  /** @type {Column<LoadedFile>[]} */
  const columns = [
    { title: "File", cell: (it) => h("code", {}, it.path) },
    {
      title: "State",
      cell: (it) => (it.state === "loaded" ? badge("accent", "Loaded") : badge("plain", "May be loaded")),
    },
    { title: "Why", cell: (it) => muted(sentence(it.because)) },
    { title: "", cell: (it) => !!it.buildId && graphButton(scanId, it.path), class: "figure" },
  ];
  const files = closure.files.toSorted((a, b) => a.state.localeCompare(b.state));
  const rows = () =>
    files.filter(({ path, state }) => (!filter("state") || state === filter("state")) && mentions(filter("q"), [path]));
  const { element, reset } = paged(
    fromMemory(rows),
    (items) => table(columns, items),
    () => empty("No file to show."),
    25,
  );
  const controls = toolbar(
    textFilter("q", "Filter by path", reset),
    choiceFilter(
      "state",
      "State",
      [
        ["", "Loaded or maybe loaded"],
        ["loaded", "Loaded"],
        ["maybe-loaded", "May be loaded"],
      ],
      reset,
    ),
  );
  const trace = closure.entry.hops?.length
    ? chain(closure.entry)
    : empty("The image starts nothing that can be traced.");
  return [
    card("From the entrypoint to the program", trace, doubts(closure)),
    card("Files that it loads", controls, element),
  ];
}
