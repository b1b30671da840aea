// One of two copies of a program. tests/frameworks/twins.rs keeps them in step.
const assert = require("node:assert/strict");
const { randomUUID } = require("node:crypto");
const readline = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");

const PATIENCE_MS = 60_000;
// Set for a run with numbers and ids of its own.
const runNumber = process.env.RUN_NUMBER;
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
  // Set where the copies keep apart by a prefix in their settings.
  prefix: process.env.USES_PREFIX ? `${process.env.COPY_NAME}:` : "",
  numbered: (name) => (runNumber ? `${name}-${runNumber}` : name),
  jobId: (fixed) => (runNumber ? randomUUID() : fixed),
  fail,
  eventually,
  // Waits until the other copy is here too.
  meet: () => pause("meet"),
  // Meets, and then one copy runs to its next pause before the other goes on.
  takeTurns: () => pause("take turns"),
  run: (main) => main().then(() => input.close(), fail),
};
