// Hides and shows each page that keeps calling. Started by main.rs.
// Usage: node hidden.cjs CHROMIUM HTTP_ADDRESS

const assert = require("node:assert/strict");
const { chromium } = require("playwright-core");

const [executablePath, httpAddress] = process.argv.slice(2);

/** Counts the page's calls and its long waits, which it shortens. */
function instrument() {
  const { fetch, setTimeout } = window;
  const probe = (window.probe = { calls: 0, waits: 0, hidden: false });
  window.fetch = (...request) => {
    probe.calls++;
    return fetch(...request);
  };
  window.setTimeout = (action, delay) => {
    if (delay >= 1000) probe.waits++;
    return setTimeout(action, Math.min(delay, 20));
  };
  // A browser without a screen hides no tab.
  Object.defineProperty(document, "hidden", { get: () => probe.hidden });
}

async function main() {
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu"] });
  try {
    const page = await browser.newPage();
    const count = (name) => page.evaluate((name) => probe[name], name);
    const grows = async (name, by) =>
      page.waitForFunction(([name, to]) => probe[name] >= to, [name, (await count(name)) + by]);
    await page.addInitScript(instrument);
    await page.goto(`http://${httpAddress}/#try`);
    await page.getByLabel("User").fill("root");
    await page.getByLabel("Password or token").fill("root-secret");
    await page.keyboard.press("Enter");
    for (const name of ["Users", "Clients", "Denials"]) {
      await page.getByRole("link", { name }).click();
      await page.getByRole("heading", { name }).waitFor();
      await page.evaluate(() => (probe.hidden = true));
      // Calls that were under way end first.
      await grows("waits", 3);
      const calls = await count("calls");
      await grows("waits", 10);
      assert.equal(await count("calls"), calls, name);
      await page.evaluate(() => (probe.hidden = false));
      await grows("calls", 6);
    }
  } catch (error) {
    console.error(error);
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

main();
