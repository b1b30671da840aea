// Goes through the console as a person would. Started by main.rs, whose policy it expects.
// Usage: node browser.cjs CHROMIUM HTTP_ADDRESS REDIS_ADDRESS POLICY_FILE

const assert = require("node:assert/strict");
const fs = require("node:fs");
const http = require("node:http");
const Redis = require("ioredis");
const { chromium } = require("playwright-core");

const [executablePath, httpAddress, redisAddress, policyFile] = process.argv.slice(2);
const origin = `http://${httpAddress}`;
const MARKUP = "<img/src=x/onerror=alert(1)>";

let page;
const see = (text) => page.getByText(text).first().waitFor();
const press = (name) => page.getByRole("button", { name }).first().click();
const open = (name) => page.getByRole("link", { name }).click();
const row = (text) => page.getByRole("row").filter({ hasText: text }).first();

async function picture(name) {
  if (process.env.SCREENSHOTS)
    await page.screenshot({ path: `${process.env.SCREENSHOTS}/${name}.png` });
}

function connect(username, connectionName) {
  const options = {
    username,
    password: `${username}-secret`,
    connectionName,
    enableReadyCheck: false,
  };
  return new Redis(`redis://${redisAddress}`, options);
}

async function logIn(user, password = `${user}-secret`) {
  await page.getByLabel("User").fill(user);
  await page.getByLabel("Password or token").fill(password);
  await press("Log in");
}

async function loginAndEmptyPages() {
  await page.goto(`${origin}/#denials`);
  await logIn("root");
  await see("Nothing has been denied");
  await picture("empty");
  await open("Clients");
  await see("No client is connected");
  await press("Log out");
  await logIn("root", "wrong");
  await see("Wrong user name or password");
  await picture("login");
  await logIn("root");
}

async function usersAndClients(root) {
  await root.acl(
    "SETUSER",
    "mailer",
    "on",
    ">mailer-secret",
    "~mail:*",
    "+@list",
    "+@connection",
    "shadow",
    "learn",
  );
  await root.acl(
    "SETUSER",
    "reports",
    "on",
    ">reports-secret",
    "%R~shop:*",
    "+@read",
    "from=10.2.0.0/16",
  );
  await root.acl("SETUSER", "blog", "on", ">blog-secret", "namespace={press}", "~*", "+@all");
  const blog = connect("blog", "editor");
  const [shop, mailer] = [connect("shop", "till-1"), connect("mailer", "worker")];
  await assert.rejects(shop.set("shop:config:tax", "precious"), /NOPERM/);
  let turn = 0;
  const traffic = setInterval(() => {
    for (let n = 0; n < 12; n++) shop.get(`shop:item:${n}`);
    mailer.lpush(`mail:queue:${turn}`, "job");
    if (turn++ % 10 === 0) shop.get("billing:plan").catch(() => mailer.llen("shop:orders"));
  }, 50);

  await open("Users");
  await row("tenant=shop").locator("td.bad").first().waitFor();
  await row("mailer").locator("td.warn").waitFor();
  await see("~${tenant}:*");
  await plots();
  await picture("users");
  clearInterval(traffic);
  await namespaces();
  await mailer.lpush("mail:<img src=x onerror=alert(1)>", "job");
  await mailer.lpush("heartbeat:web-a", "alive");
  await press("Suggest rules");
  await see("Suggested rules for mailer");
  await see("it may hold a host name");
  await page.locator(".suggestion").getByRole("row", { name: /mail:queue:\*.*mail:queue:0/ }).waitFor();
  await see("mail:<img src=x onerror=alert(1)>");
  await picture("suggestion");
  await press("Close");
  await page.getByLabel("Filter by name").fill("nobody");
  await see("No user has such a name");

  await open("Clients");
  await row("till-1").getByText("shop").waitFor();
  await row("editor").getByText("{press}").waitFor();
  await picture("clients");
  blog.disconnect();
  return shop;
}

async function plots() {
  const plot = (user, name) => row(user).getByRole("img", { name });
  const heights = (user) =>
    plot(user)
      .locator("path")
      .evaluateAll((paths) => paths.map((path) => path.getBBox().height));
  await plot("tenant=shop", /^Requests: [1-9].* Denied: [1-9]\d*\.$/).waitFor();
  await plot("mailer", /Denied: 0\. Would be denied: [1-9]/).waitFor();
  await plot("Namespace {press}", /Requests: [1-9].* Denied: 0\.$/).waitFor();
  await row("reports").getByText("idle").waitFor();
  assert.deepEqual(await heights("mailer"), [20, 12, 0]);
  assert.deepEqual(await heights("tenant=shop"), [20, 12, 12]);
  for (const colorScheme of ["dark", "light"]) {
    await page.emulateMedia({ colorScheme });
    assert.deepEqual(await bars("mailer"), ["up other", "down amber"]);
    // The red bars are drawn over the amber ones.
    assert.deepEqual(await bars("tenant=shop"), ["up other", "down amber", "down red"]);
  }
}

/** The direction and colour of each kind of bar. In one go, since the rows are replaced. */
function bars(user) {
  return page.evaluate((user) => {
    const row = [...document.querySelectorAll("tr")].find((one) => one.textContent.includes(user));
    const axis = row.querySelector(".axis").getBBox().y;
    const drawn = [...row.querySelectorAll("path")].filter((path) => path.getBBox().height);
    return drawn.map((path) => {
      const [red, green, blue] = getComputedStyle(path).fill.match(/\d+/g).map(Number);
      const hue = (Math.atan2(Math.sqrt(3) * (green - blue), 2 * red - green - blue) * 180) / Math.PI;
      const warm = Math.abs(hue) < 15 ? "red" : hue > 30 && hue < 50 ? "amber" : undefined;
      const colour = (red - blue > 50 && warm) || "other";
      return `${path.getBBox().y < axis ? "up" : "down"} ${colour}`;
    });
  }, user);
}

async function namespaces() {
  const listed = (names) =>
    page.waitForFunction(
      (wanted) =>
        [...document.querySelectorAll(".users .name")].map((one) => one.textContent).join(" ") ===
        wanted,
      names,
    );
  const all = "default mailer reports root shop viewer {press} blog";
  await listed(all);
  await row("Namespace {press}").getByRole("button", { name: "Show only this" }).click();
  await listed("{press} blog");
  await press("Show all namespaces");
  await listed(all);
  await page.getByLabel("Filter by name").fill("press");
  await listed("{press} blog");
  await page.getByLabel("Filter by name").fill("");
  await page.getByLabel("Order").selectOption("Most requests first");
  await listed("shop mailer root default reports viewer {press} blog");
}

async function denials(shop) {
  await assert.rejects(shop.flushall(), /NOPERM/);
  await open("Denials");
  await row("flushall").getByRole("cell", { name: "every key", exact: true }).waitFor();
  await row("shop:orders").getByText("shadow").waitFor();
  await row("shop:config:tax").click();
  await see("users.acl:7");
  assert.doesNotMatch(await page.content(), /precious/);
  await picture("denials");
  await row("login").click();
  await see("The login failed");
}

async function tryingARequest() {
  await open("Try a request");
  for (const [user, request, answer] of [
    ["nobody", "GET a", "not found"],
    ["shop", 'SET shop:greeting "hello there"', /^Allowed$/],
    ["shop", "MGET shop:1 billing:plan", /^Denied$/],
  ]) {
    await page.getByLabel("As user").fill(user);
    await page.getByLabel("Request").fill(request);
    await press("Explain");
    await see(answer);
  }
  await picture("try");
}

async function editing(root, shop) {
  await open("Policy");
  await see("No changes");
  const editor = page.getByLabel("Policy");
  const apply = page.getByRole("button", { name: "Apply and save" });
  const text = await editor.inputValue();
  assert.doesNotMatch(text, /-secret/);

  await editor.fill(text.replace("to write", "to @raed"));
  await see("did you mean @read");
  assert(await apply.isDisabled());
  await press("Line 7");
  assert.equal(
    await editor.evaluate((box) => box.value.slice(box.selectionStart, box.selectionEnd)),
    "@raed",
  );
  await picture("policy-error");

  const lockOut = page.getByText("you can no longer edit the policy here");
  await editor.fill(`${text}deny user=root to acl|save\n`);
  await lockOut.waitFor();

  await editor.fill(text.replace("to write", "to delete"));
  await open("Users");
  await see("Who may do what, and");
  await open("Policy");
  await page.locator(".added", { hasText: "to delete" }).waitFor();
  assert.equal(await lockOut.count(), 0);
  await picture("policy");
  await apply.click();
  await see("Applied, and saved");
  assert.equal(await shop.set("shop:config:tax", "1"), "OK");
  assert.match(fs.readFileSync(policyFile, "utf8"), />root-secret[^]*to delete/);

  await editor.fill(`${await editor.inputValue()}# mine\n`);
  await page.locator(".added", { hasText: "# mine" }).waitFor();
  await root.acl("SETUSER", "theirs");
  await apply.click();
  await see("Someone else has changed the policy since you opened it");
  await picture("policy-conflict");
  await press("Discard changes");
  await see("No changes");
  assert.match(await editor.inputValue(), /user theirs/);
}

async function namesStayText(root, shop) {
  await root.acl("SETUSER", MARKUP, `~${MARKUP}`);
  await shop.client("SETNAME", MARKUP);
  await assert.rejects(shop.get(MARKUP), /NOPERM/);
  for (const name of ["Users", "Clients", "Denials"]) {
    await open(name);
    await page.getByRole("heading", { name }).waitFor();
    await see(MARKUP);
    assert.equal(await page.locator("main img").count(), 0);
  }
  await page.emulateMedia({ colorScheme: "dark" });
  await page.setViewportSize({ width: 420, height: 760 });
  assert(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth));
  await picture("narrow");
  await open("Users");
  await row("tenant=shop").getByRole("img").waitFor();
  await page.setViewportSize({ width: 390, height: 760 });
  for (const box of ["html", ".users .scrolls"])
    assert(await page.locator(box).evaluate((one) => one.scrollWidth <= one.clientWidth), box);
  await picture("narrow-users");
}

async function lostConnectionsAndRights(root) {
  await page.context().setOffline(true);
  await see("respgate cannot be reached");
  await page.context().setOffline(false);
  await press("Log out");
  await logIn("viewer");
  await open("Policy");
  await see("You may not see this page");
  await open("Denials");
  await see("billing:plan");
  await root.acl("SETUSER", "viewer", "-acl|stats", "+acl|list");
  await open("Users");
  await row("Namespace {press}").waitFor();
  assert.equal(await page.locator(".plot, select").count(), 0);
  await root.acl("SETUSER", "viewer", "off");
  await see("The session has ended");
}

async function anotherSiteGetsNowhere(browser, root) {
  const other = http.createServer((_, response) => response.end("<p>Another site</p>"));
  await new Promise((resolve) => other.listen(0, "127.0.0.1", resolve));
  const tab = await browser.newPage();
  await tab.goto(`http://127.0.0.1:${other.address().port}/`);
  await root.acl("LOG", "RESET");
  const responses = await tab.evaluate(async (url) => {
    const request = { method: "POST", body: '{"user":"root","password":"guess"}' };
    const ways = [{ mode: "no-cors" }, { headers: { "content-type": "application/json" } }];
    return Promise.all(
      ways.map((way) =>
        fetch(url, { ...request, ...way }).then(
          (r) => r.status,
          () => 0,
        ),
      ),
    );
  }, `${origin}/api/login`);
  assert.deepEqual(responses, [0, 0]);
  assert.deepEqual(await root.acl("LOG"), []);
}

async function main() {
  const browser = await chromium.launch({
    executablePath,
    args: ["--disable-gpu", "--disable-quic"],
  });
  const problems = [];
  try {
    page = await browser.newPage({ viewport: { width: 1200, height: 740 } });
    page.setDefaultTimeout(20000);
    page.on("pageerror", (error) => problems.push(error.message));
    page.on(
      "console",
      (line) => line.text().includes("Content Security Policy") && problems.push(line.text()),
    );
    page.on(
      "request",
      (request) => request.url().startsWith(origin) || problems.push(request.url()),
    );

    await loginAndEmptyPages();
    const root = connect("root");
    const shop = await usersAndClients(root);
    await denials(shop);
    await tryingARequest();
    await editing(root, shop);
    await namesStayText(root, shop);
    await lostConnectionsAndRights(root);
    await anotherSiteGetsNowhere(browser, root);
    assert.deepEqual(problems, []);
  } catch (error) {
    console.error(error, problems, await page?.innerText("body"));
    process.exitCode = 1;
  }
  await browser.close();
  process.exit();
}

main();
