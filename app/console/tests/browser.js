// Headless Chromium for the tests beside this file, which tests/end_to_end/serve/console.rs starts.

import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, join } from "node:path";

/** What the test was given: `tools`, `url`, `link`, and whatever else it needs. */
export const given = JSON.parse(process.argv[2]);

const require = createRequire(join(given.tools, "."));
const axe = readFileSync(join(given.tools, "axe-core/axe.min.js"), "utf8");
const executablePath =
  process.env.PROOFLINE_TEST_CHROMIUM ??
  process.env.PATH.split(delimiter)
    .map((directory) => join(directory, "chromium"))
    .find(existsSync);
assert(executablePath, "chromium is not on the PATH; name a browser in PROOFLINE_TEST_CHROMIUM");

/** Runs `steps`, and fails on any script error, breach of the content policy, or request to another origin. */
export async function inBrowser(steps) {
  const args = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
  ];
  const browser = await require(join(given.tools, "playwright-core")).chromium.launch({ executablePath, args });
  const page = await browser.newPage({ viewport: { width: 1360, height: 900 } });
  page.setDefaultTimeout(120_000);
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.stack));
  page.on("dialog", (dialog) => faults.push(`a dialog: ${dialog.message()}`));
  page.on(
    "console",
    (line) => line.type() === "error" && !/Failed to load resource/.test(line.text()) && faults.push(line.text()),
  );
  page.on(
    "request",
    (request) => request.url().startsWith(given.url) || request.url().startsWith("file:") || faults.push(request.url()),
  );
  try {
    await steps(page);
    assert.deepEqual(faults, []);
  } catch (error) {
    console.error(page.url(), faults, (await page.locator("body").innerText()).slice(0, 3000));
    throw error;
  } finally {
    await browser.close();
  }
}

/** Waits until nothing on the page is loading. */
export async function settled(page) {
  await page.evaluate(() => new Promise(requestAnimationFrame));
  await page.locator("main h1").waitFor();
  await page.locator("[aria-busy], .loading").first().waitFor({ state: "detached" });
}

/** Checks the page against WCAG 2.1 AA in both themes. With PROOFLINE_SCREENSHOTS it also leaves a picture of each. */
export async function inspect(page, name) {
  await settled(page);
  await page.evaluate(`globalThis.axe || ${axe}`);
  for (const colorScheme of ["dark", "light"]) {
    await page.emulateMedia({ colorScheme });
    const directory = process.env.PROOFLINE_SCREENSHOTS;
    if (directory) await page.screenshot({ path: join(directory, `${name}-${colorScheme}.png`) });
    const runOnly = colorScheme === "dark" ? ["color-contrast"] : ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa"];
    const { violations } = await page.evaluate(
      (runOnly) => globalThis.axe.run({ runOnly, resultTypes: ["violations"], preload: false }),
      runOnly,
    );
    const found = violations.map(({ id, nodes }) => `${id}: ${nodes[0].html} ${nodes[0].failureSummary}`);
    assert.deepEqual(found, [], `${name}, ${colorScheme}`);
  }
  const overflow = await page.evaluate(() => document.documentElement.scrollWidth - innerWidth);
  assert(overflow <= 0, `${name} is ${overflow} pixels too wide`);
}

export async function follow(page, name, within = "body") {
  await page.locator(within).getByRole("link", { name }).first().click();
  await settled(page);
}

export async function press(page, name) {
  await page.getByRole("button", { name, exact: true }).first().click();
}

export async function sees(page, text) {
  await page.locator("main").getByText(text).filter({ visible: true }).first().waitFor();
}
