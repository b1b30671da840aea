// The main features of node-redis, as a user confined to t:*. Usage: tour-node-redis.cjs URL [resp2]
const assert = require("node:assert/strict");
const { createClient, WatchError } = require("redis");

async function main() {
  const options = { url: process.argv[2], ...(process.argv[3] && { RESP: 2 }) };
  const client = await createClient(options).connect();
  const other = await client.duplicate().connect();

  await client.hSet("t:h", { a: 1 });
  assert.equal((await client.hGetAll("t:h")).a, "1");
  await assert.rejects(client.get("private"), /NOPERM/);
  const keys = [];
  for await (const page of client.scanIterator()) keys.push(...page);
  assert.deepEqual(keys, ["t:h"]);

  assert.deepEqual(await client.multi().set("t:n", 1).incr("t:n").exec(), ["OK", 2]);
  await client.watch("t:n");
  await other.incr("t:n");
  await assert.rejects(client.multi().set("t:n", 0).exec(), WatchError);

  const popped = other.blPop("t:q", 0);
  await client.rPush("t:q", "job");
  assert.equal((await popped).element, "job");

  let deliver;
  const message = new Promise((resolve) => (deliver = resolve));
  await other.subscribe("t:news", deliver);
  await client.publish("t:news", "hello");
  assert.equal(await message, "hello");

  await Promise.all([client.close(), other.close()]);
  console.log("done");
}

main();
