// Links within a scan, and what all of its pages load.

import { at, get, saved } from "../../lib/api.js";
import { fill, h } from "../../lib/dom.js";
import { href, refresh } from "../../lib/links.js";
import { button, notice, outcomeArea } from "../../lib/parts.js";
import { filter } from "../../lib/tables.js";

const WATCH_MS = 3000;

/**
 * It stays on the revision that the address names.
 * @param {string} scanId
 * @param {...string} parts
 */
export function scanHref(scanId, ...parts) {
  return href(["scans", scanId, ...parts], { revision: filter("revision") });
}

/**
 * @param {string} scan
 * @returns {Promise<[ScanReport, HistoryEntry[]]>}
 */
export function loadScan(scan) {
  return Promise.all([get(at`scans/${scan}/report`, { revision: filter("revision") }), get(at`scans/${scan}/history`)]);
}

/**
 * Says so when the page shows an earlier revision, or when a later one comes while it is open.
 * @param {ScanReport} report
 * @param {HistoryEntry[]} revisions
 * @param {Visit} visit
 */
export function revisionNotice({ scanId, revision }, revisions, { parts, signal }) {
  if (revision < revisions.length) {
    return notice(
      "note",
      `This is revision ${revision} of ${revisions.length}. `,
      h("a", { href: href(parts) }, "Show the latest"),
    );
  }
  const area = outcomeArea();
  const look = async () => {
    /** @type {ScanSummary | undefined} */
    const now = document.hidden ? undefined : await get(at`scans/${scanId}`).catch(() => undefined);
    if (!now || now.revision <= revision) return;
    clearInterval(timer);
    const show = () => (filter("revision") ? location.assign(href(parts)) : refresh());
    fill(
      area,
      notice(
        "note",
        `This scan has just been rescored, to ${now.score.toFixed(2)}. `,
        button("Show what is new", show),
      ),
    );
  };
  const timer = saved || signal.aborted ? undefined : setInterval(look, WATCH_MS);
  signal.addEventListener("abort", () => clearInterval(timer));
  return area;
}
