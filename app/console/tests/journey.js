// A user's first day, on real images and real feeds.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { follow, given, inBrowser, inspect, press, sees, settled } from "./browser.js";

const api = async (page, path) => (await page.request.get(`${given.url}/api/v1/scanner/${path}`)).json();

async function submit(page, image) {
  await follow(page, "New scan");
  await page.getByLabel(/^Image/).fill(image);
  await page.keyboard.press("Enter");
  await page.getByRole("heading", { name: `Scanning ${image}` }).waitFor();
}

async function search(page, name) {
  await page.keyboard.press("/");
  await page.keyboard.type(`${name}\n`);
  await sees(page, `Images with ${name}`);
}

async function signIn(page) {
  await page.goto(given.url);
  await page.getByLabel("Token").fill("plt_wrong");
  await press(page, "Sign in");
  await sees(page, "The token is not known here");
  await inspect(page, "sign-in");
  await page.goto(given.link);
  await sees(page, "No image has been scanned yet");
  assert.equal(page.url(), `${given.url}/#/`);
  await inspect(page, "empty");
}

async function scanAndReplay(page) {
  await follow(page, "New scan");
  await inspect(page, "new-scan");
  // The stream is held back for as long as it takes to look at the page that waits for it.
  let release;
  const held = new Promise((resolve) => {
    release = resolve;
  });
  await page.route("**/events", (route) => held.then(() => route.continue()), { times: 1 });
  await submit(page, given.nginx);
  await page.getByRole("progressbar").waitFor();
  await inspect(page, "progress");
  release();
  await page.getByRole("region", { name: "Verdict" }).waitFor();
  await sees(page, "Signature verified");
  const scan = page.url().split("/").at(-1);
  const report = await api(page, `scans/${scan}/report`);
  await sees(page, report.score.toFixed(2));

  // A finding that the newer EPSS is known to move.
  await page.getByLabel("Filter by id or package").fill(given.moved);
  await follow(page, given.moved, "table");
  const before = report.findings.find(({ id }) => id === given.moved);
  const figures = await page.locator(".waterfall b").allInnerTexts();
  const total = Number(figures.pop());
  const sum = figures.reduce((sum, figure) => sum + Number(figure.replace("−", "-")), 0);
  assert(Math.abs(sum - before.score) < 0.002 && total === Number(before.score.toFixed(3)), `${figures} ${total}`);
  await press(page, "Replay");
  await sees(page, "It matches.");
  return { scan, before };
}

async function importFeeds(page, { scan, before }) {
  const finding = page.url();
  await follow(page, "Feeds", "header");
  await page.getByLabel("Feed files").setInputFiles(given.feeds);
  await sees(page, "Every scan is up to date");
  await inspect(page, "feeds");
  await follow(page, "See what changed");
  await sees(page, /EPSS (rose|fell) from/);
  await inspect(page, "changes");

  await page.goto(finding);
  const after = (await api(page, `scans/${scan}/report`)).findings.find(({ key }) => key === before.key);
  assert.notEqual(after.score.toFixed(3), before.score.toFixed(3));
  await page.locator(".waterfall .sum").getByText(after.score.toFixed(3)).waitFor();
  await sees(page, new RegExp(`EPSS (rose|fell) from ${before.epss} to ${after.epss}`));
  await press(page, "Replay");
  await sees(page, /It matches\. .* of revision [2-9]/);
  await inspect(page, "finding");
}

async function everyTab(page, scan) {
  await page.goto(`${given.url}/#/scans/${scan}`);
  await inspect(page, "scan");
  await page.getByText("Download", { exact: true }).click();
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "CycloneDX", exact: true }).click(),
  ]);
  assert.equal(JSON.parse(readFileSync(await download.path(), "utf8")).bomFormat, "CycloneDX");
  await page.keyboard.press("Escape");

  const tab = async (name, text) => {
    await page.getByRole("navigation", { name: "Parts of the scan" }).getByRole("link", { name }).press("Enter");
    await sees(page, text);
    await settled(page);
    assert.match(await page.locator(":focus").innerText(), new RegExp(`^${name}`));
    await page.evaluate(() => document.querySelector(".tabs").scrollIntoView());
  };
  await tab("Inventory", "adduser");
  await page.getByLabel("View").selectOption("usage");
  await page.getByText("adduser").waitFor({ state: "detached" });
  await inspect(page, "inventory");
  await tab("Entropy", "libhogweed");
  await inspect(page, "entropy");
  await tab("Unknowns", "No VEX statement");
  assert.equal(await page.locator("details[open].unknown").count(), 0);
  await page.locator(".unknown > summary").first().press("Enter");
  await page.getByText("View proof").click();
  await sees(page, "Blast radius");
  assert.equal(await page.locator(".unknown > .disclosed > ul > li").count(), 3);
  await inspect(page, "unknowns");
  await tab("Diff", "Choose a scan");
  await follow(page, given.others[0], "table");
  await sees(page, "findings gained");
  await inspect(page, "diff");
  await tab("History", "Revision 2");
  await inspect(page, "history");
  await tab("Proof", "Worst open finding");
  await inspect(page, "proof");
  await tab("Entry trace", "Keeps running");
  await sees(page, "/start.sh:4");
  await inspect(page, "entry-trace");
}

async function libcrypto(page) {
  await page.getByLabel("Filter by path").fill("libcrypto");
  await page.locator("tbody tr").nth(1).waitFor({ state: "detached" });
  await press(page, "Call graph");
  await page.locator(".graph .focus").waitFor();
  await sees(page, "Signature verified");
  const timed = async (what, act, done) => {
    const started = performance.now();
    await act();
    await done.waitFor();
    console.log(`libcrypto: ${what} in ${Math.round(performance.now() - started)} ms`);
  };
  const focus = (name) => page.locator(".graph .focus text", { hasText: new RegExp(`^${name}$`) });
  const result = page.locator(".symbols").getByRole("link", { name: "CRYPTO_free", exact: true });
  await timed("search", () => page.getByLabel("Search symbols").fill("crypto_free"), result);
  // The function with the most callers, three calls each way, is the worst case.
  await timed("go to CRYPTO_free", () => result.click(), focus("CRYPTO_free"));
  await timed(
    "three calls each way",
    () => page.getByLabel("Depth").selectOption("3"),
    page.locator(".graph .node").nth(60),
  );
  assert((await page.locator(".graph .node").count()) <= 241);
  await sees(page, /and [\d,]+ more/);
  await sees(page, /Into it: [\d,]{3,} edges/);

  const place = () => page.locator(".graph > g").getAttribute("transform");
  const graph = page.locator(".graph");
  const { x, y } = await graph.boundingBox();
  for (const act of [
    () => graph.press("+"),
    () => graph.press("ArrowLeft"),
    () => graph.hover().then(() => page.mouse.wheel(0, 300)),
    () =>
      page.mouse
        .down()
        .then(() => page.mouse.move(x + 50, y + 90, { steps: 4 }))
        .then(() => page.mouse.up()),
  ]) {
    const before = await place();
    await act();
    await page.locator(`.graph > g:not([transform="${before}"])`).waitFor();
  }
  await focus("CRYPTO_free").waitFor();
  await page.getByLabel("Depth").selectOption("");
  await page.getByLabel("Search symbols").fill("EVP_DigestInit");
  await follow(page, /^EVP_DigestInit$/, ".symbols");
  await inspect(page, "binary");
  const next = page.locator(".graph .node:not(.focus, .unnamed)").last();
  const name = await next.locator("text").textContent();
  await timed("a click on a node", () => next.click(), focus(name));
  await follow(page, "Binaries", "header");
  await inspect(page, "binaries");
}

async function acrossTheFleet(page) {
  await follow(page, "Fleet", "header");
  await inspect(page, "fleet");
  const scores = (await page.locator(".card:last-child .meter b").allInnerTexts()).map(Number);
  assert.deepEqual(
    scores,
    (await api(page, "scans")).items.map(({ score }) => Number(score.toFixed(2))),
  );
  await follow(page, "Upgrades", "header");
  await inspect(page, "upgrades");
  await follow(page, "Unknowns", "header");
  await inspect(page, "fleet-unknowns");
  await search(page, "zlib1g");
  await sees(page, given.nginx);
  await inspect(page, "search");
  await page.setViewportSize({ width: 420, height: 800 });
  await follow(page, given.nginx, "table");
  await inspect(page, "narrow");
}

await inBrowser(async (page) => {
  await signIn(page);
  const scanned = await scanAndReplay(page);
  for (const image of given.others) {
    await submit(page, image);
    await page.getByRole("region", { name: "Verdict" }).waitFor();
  }
  await page.goto(`${given.url}/#/scans/${scanned.scan}/findings/${scanned.before.key}`);
  await importFeeds(page, scanned);
  await everyTab(page, scanned.scan);
  await libcrypto(page);
  await acrossTheFleet(page);
  await press(page, "Sign out");
  await page.getByLabel("Token").waitFor();
  assert.equal((await api(page, "scans")).status, 401);
});
