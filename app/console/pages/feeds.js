// The feeds in force, and bringing newer ones.

import { get, may, send, state } from "../lib/api.js";
import { badge } from "../lib/badges.js";
import { h, icon } from "../lib/dom.js";
import { ageInDays, counted } from "../lib/format.js";
import { button, card, empty, heading, notice, outcomeArea, perform, region } from "../lib/parts.js";
import { table } from "../lib/tables.js";
import { FEED_COLUMNS } from "./scan/proof.js";

/** @param {Feed} feed */
function age({ asOf }) {
  if (!Date.parse(asOf)) return null;
  const text = counted(ageInDays(asOf), "day");
  return ageInDays(asOf) > (state.session?.staleDays ?? 0) ? badge("warn", [icon("warn"), `Stale: ${text}`]) : text;
}

/** @type {PageMaker} */
export async function feedsPage() {
  const list = region(async () => {
    /** @type {Feed[]} */
    const feeds = await get("feeds");
    const nothing = empty(
      "No feed is loaded.",
      "A first scan downloads what it needs. With no network, import the files here.",
    );
    return feeds.length ? table([...FEED_COLUMNS, { title: "Age", cell: age }], feeds) : nothing;
  });
  const outcome = outcomeArea();
  /** @type {(doing: string, action: string, bodies: (File | undefined)[]) => Promise<void>} */
  const change = (doing, action, bodies) =>
    perform(outcome, doing, async () => {
      const notes = [];
      try {
        for (const body of bodies) {
          /** @type {{ notes: string[] }} */
          const answer = await send(`feeds/${action}`, { body });
          notes.push(...answer.notes);
        }
      } finally {
        await list.load();
      }
      const changes = h("a", { href: "#/changes" }, "See what changed");
      return notice(
        "good",
        h("b", {}, "Every scan is up to date with these feeds. "),
        changes,
        h(
          "ul",
          {},
          notes.map((note) => h("li", {}, note)),
        ),
      );
    });
  const picker = h("input", { type: "file", multiple: true, hidden: true, "aria-label": "Feed files" });
  picker.addEventListener("change", async () => {
    await change("Importing and rescoring", "import", [...(picker.files ?? [])]);
    picker.value = "";
  });
  const update = button("Update now", () => change("Downloading and rescoring", "update", [undefined]), "primary");
  const actions = may("feeds") && [picker, button("Import files", () => picker.click()), update];
  return [
    heading("Feeds", "All tenants share them. A newer feed rescores the fleet with no image.", actions),
    outcome,
    card(null, list.element),
  ];
}
