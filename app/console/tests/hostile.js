// Markup in an image's and an advisory's text stays text, on the server's pages and in a saved one.

import assert from "node:assert/strict";
import { pathToFileURL } from "node:url";
import { follow, given, inBrowser, inspect, press, sees } from "./browser.js";

async function walk(page, tabs) {
  const isText = async () => {
    await sees(page, given.markup);
    assert.equal(await page.locator("img").count(), 0);
    assert(!(await page.locator("body").innerText()).includes("\u202e"));
  };
  await isText();
  await sees(page, "\\u{202e}");
  await follow(page, "CVE-2001-0001", "table");
  await sees(page, "Why it scores");
  await isText();
  await page.goBack();
  for (const [tab, text] of tabs) {
    await follow(page, tab, ".tabs");
    await sees(page, text);
    assert.equal(await page.getByRole("alert").count(), 0);
  }
  await isText();
}

const TABS = [
  ["Entropy", "Why risky"],
  ["Unknowns", "No VEX statement"],
  ["History", "The first scan"],
  ["Proof", "Worst open finding"],
  ["Entry trace", given.markup],
  ["Inventory", given.markup],
];

await inBrowser(async (page) => {
  await page.goto(pathToFileURL(given.saved).href);
  await inspect(page, "saved");
  await walk(page, TABS);
  await follow(page, "Unknowns", ".tabs");
  await page.locator(".unknown > summary").first().click();
  await page.getByText("View proof").click();
  await sees(page, "Blast radius");
  await page.goto(pathToFileURL(given.reachable).href);
  await page.getByRole("row", { name: "Reachable" }).getByRole("link").first().click();
  await sees(page, "Vulnerable");
  await inspect(page, "call-path");

  const policy = (await page.goto(given.link)).headers()["content-security-policy"];
  assert.match(policy, /default-src 'none'; script-src 'self'; style-src 'self'/);
  await follow(page, given.markup, "table");
  await walk(page, TABS);
  const background = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await background();
  await press(page, "Switch between the light and the dark theme");
  await page.reload();
  await sees(page, given.markup);
  assert.notEqual(await background(), light);

  // A page that is open learns of a rescore.
  const headers = { "X-Proofline-Console": "1" };
  await page.request.post(`${given.url}/api/v1/scanner/feeds/import`, { headers, data: given.epss });
  await press(page, "Show what is new");
  await sees(page, "revision 2");

  await page.goto(`${given.url}/#/scans/absent`);
  await sees(page, "No finished scan matches");
  await page.route("**/fleet/upgrades*", (route) => route.abort(), { times: 1 });
  await follow(page, "Upgrades", "header");
  await sees(page, "The server does not answer");
  await press(page, "Try again");
  await sees(page, "libgreet");
  await inspect(page, "upgrades-with-fixes");
});
