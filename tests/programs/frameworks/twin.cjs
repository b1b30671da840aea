// One of two copies of a program. tests/frameworks/twins.rs keeps them in step.
const assert = require("node:assert/strict");
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");

const PATIENCE_MS = 60_000;
const input = readline.createInterface({ input: process.stdin });
const lines = input[Symbol.asyncIterator]();

function fail(error) {
  console.error(error);
  process.exit(1);
}

async function pause(how) {
  console.log(`paused: ${how}`);
  if ((await lines.next()).done) fail("the test has ended");
}

async function eventually(what, holds) {
  const deadline = Date.now() + PATIENCE_MS;
  while (!(await holds())) {
    assert.ok(Date.now() < deadline, `timed out waiting until ${what}`);
    await sleep(20);
  }
}

module.exports = {
  url: process.env.REDIS_URL,
  name: process.env.COPY_NAME,
  fail,
  eventually,
  // Waits until the other copy is here too.
  meet: () => pause("meet"),
  // Meets, and then one copy runs to its next pause before the other goes on.
  takeTurns: () => pause("take turns"),
  run: (main) => main().then(() => input.close(), fail),
};
