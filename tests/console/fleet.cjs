// Watches the users' page while the policy store becomes unusable. Started by main.rs.
// Usage: node fleet.cjs CHROMIUM HTTP_ADDRESS STORE_ADDRESS DIGEST

const Redis = require("ioredis");
const { chromium } = require("playwright-core");

const [executablePath, httpAddress, storeAddress, digest] = process.argv.slice(2);

async function main() {
  const browser = await chromium.launch({ executablePath, args: ["--disable-gpu"] });
  try {
    const page = await browser.newPage();
    const tile = (text) => page.locator(".tile").filter({ hasText: text }).waitFor();
    await page.goto(`http://${httpAddress}/#users`);
    await page.getByLabel("User").fill("root");
    await page.getByLabel("Password or token").fill("root-secret");
    await page.keyboard.press("Enter");
    for (const text of ["In step", /^Revision1$/, digest, /^Confirmed[\d.]+ s ago$/])
      await tile(text);
    await new Redis(`redis://${storeAddress}`).set("respgate:policy", "respgate-policy 99\n");
    await tile("Out of step");
  } catch (error) {
    console.error(error);
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

main();
