// The top of a scan's page: what it is of, who vouches for it, and the verdict.

import { apiUrl, at, get, may, saved, state } from "../../lib/api.js";
import { badge, deltaBadge, hash, VERDICT_TONES } from "../../lib/badges.js";
import { h, icon } from "../../lib/dom.js";
import { ageInDays, counted, sentence } from "../../lib/format.js";
import { heading, muted, notice, region } from "../../lib/parts.js";

const SHOWN_GAPS = 5;
const DOWNLOADS = {
  html: "This page, as one file",
  json: "Report in JSON",
  "cdx-json": "CycloneDX",
  "cdx-pb": "CycloneDX in Protobuf",
  "spdx-json": "SPDX 2.3",
  spdx3: "SPDX 3",
  sarif: "SARIF",
  openvex: "OpenVEX",
};

/** @param {ScanReport} report */
async function attestationBadges({ scanId, revision, attestation }) {
  /** @type {Attestation} */
  const { verified, keyId, isOwnKey, standing } = await get(at`scans/${scanId}/attestation`, { revision });
  const signature = () => {
    if (!verified) return badge("bad", [icon("bad"), "Unverified"], "The score carries no valid signature");
    if (isOwnKey === false)
      return badge("warn", [icon("warn"), "Signed by another key"], `The key ${keyId} is not this site's`);
    return badge("good", [icon("good"), saved ? "Signed" : "Signature verified"], `By the key ${keyId}`);
  };
  const logIndex = standing?.rekor?.logIndex;
  return h(
    "div",
    { class: "row" },
    signature(),
    typeof logIndex === "number" && badge("good", [icon("good"), `Rekor entry ${logIndex}`]),
    !!standing?.unattested?.length && badge("warn", [icon("warn"), "Unattested"], standing.unattested.join("; ")),
    attestation && badge("good", [icon("good"), "Provenance"], attestation),
  );
}

/** @param {ScanReport} report */
function downloads({ scanId, revision }) {
  const formats = Object.entries(DOWNLOADS).map(([format, label]) => [
    apiUrl(at`sboms/${scanId}`, { format, revision }),
    label,
  ]);
  formats.push([apiUrl(at`scans/${scanId}/bundle`, { revision }), "Proof bundle, for an auditor"]);
  const links = formats.map(([url, label]) => h("a", { href: url, download: true }, label));
  const menu = h("details", { class: "menu" }, h("summary", {}, "Download"), h("div", {}, links));
  menu.addEventListener("focusout", ({ relatedTarget }) => {
    menu.open &&= relatedTarget instanceof Node && menu.contains(relatedTarget);
  });
  menu.addEventListener("keydown", ({ key }) => {
    if (key !== "Escape") return;
    menu.querySelector("summary")?.focus();
    menu.open = false;
  });
  return menu;
}

/** @param {ScanReport} report */
export function scanHeading(report) {
  const { image, imageDigest, distribution, platform, revision } = report;
  const facts = [distribution?.name ?? distribution?.id, platform, hash(imageDigest), `revision ${revision}`];
  const actions = [region(() => attestationBadges(report)).element, may("export") && downloads(report)];
  return heading(
    image,
    facts.map((fact) => fact && h("span", {}, fact)),
    actions,
  );
}

/**
 * @param {ScanReport} report
 * @param {HistoryEntry[]} revisions
 */
export function verdictBanner({ verdict, score, reasons, revision }, revisions) {
  const [tone, before] = [VERDICT_TONES[verdict], revisions[revision - 2]];
  /** @param {Reason} reason */
  const ground = ({ level, message, remedy }) =>
    h(
      "li",
      { class: level === "pass" ? "note" : VERDICT_TONES[level] },
      icon(level === "pass" ? "note" : VERDICT_TONES[level]),
      h("div", {}, sentence(message), level !== "pass" && h("div", { class: "remedy" }, h("b", {}, "To do: "), remedy)),
    );
  const change =
    before && before.score !== score && deltaBadge(score - before.score, `Since revision ${before.revision}`);
  return h(
    "section",
    { class: `verdict ${tone}`, "aria-label": "Verdict" },
    h(
      "div",
      { class: "outcome-of" },
      h("b", {}, icon(tone), sentence(verdict)),
      h("div", { class: "row" }, muted("Score"), h("strong", {}, score.toFixed(2)), change),
    ),
    h(
      "ul",
      {},
      reasons.length ? reasons.map(ground) : h("li", {}, "No rule of the policy warns of this image or blocks it."),
    ),
  );
}

/**
 * What was not checked must never look clean.
 * @param {ScanReport} report
 */
export async function gapNotices({ coverage }) {
  // A feed that changes nothing for a scan gives it no new revision, so the report's own list may look older than it is.
  /** @type {Feed[]} */
  const feeds = saved ? [] : await get("feeds");
  const gaps = coverage.filter(({ covered }) => !covered);
  const lines = gaps.slice(0, SHOWN_GAPS).map(({ name, detail }) => h("li", {}, `${name}: ${detail}`));
  const used = feeds.filter(
    ({ name }) => name === "epss" || name === "kev" || coverage.some(({ detail }) => detail === name),
  );
  const stale = used.filter(({ asOf }) => ageInDays(asOf) > (state.session?.staleDays ?? Number.POSITIVE_INFINITY));
  const ages = stale.map(({ name, asOf }) => `${name} (${counted(ageInDays(asOf), "day")})`);
  return [
    gaps.length > 0 &&
      notice(
        "warn",
        h("b", {}, "Part of this image was not checked."),
        h(
          "ul",
          {},
          lines,
          gaps.length > SHOWN_GAPS && h("li", {}, `and ${gaps.length - SHOWN_GAPS} more, in the JSON report`),
        ),
      ),
    stale.length > 0 &&
      notice("note", `These feeds are stale: ${ages.join(", ")}. `, h("a", { href: "#/feeds" }, "See the feeds")),
  ];
}
