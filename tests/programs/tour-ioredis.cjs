// The main features of ioredis, as a user confined to t:*. Usage: tour-ioredis.cjs URL [resp2]
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");

async function main() {
  const client = new Redis(process.argv[2], process.argv[3] ? { protocol: 2 } : {});
  const other = client.duplicate();
  await Promise.all([once(client, "ready"), once(other, "ready")]);

  await client.hset("t:h", { a: 1 });
  assert.deepEqual(await client.hgetall("t:h"), { a: "1" });
  await assert.rejects(client.get("private"), /NOPERM/);
  assert.deepEqual((await client.scanStream().toArray()).flat(), ["t:h"]);

  assert.deepEqual(await client.multi().set("t:n", 1).incr("t:n").exec(), [[null, "OK"], [null, 2]]);
  await client.watch("t:n");
  await other.incr("t:n");
  assert.equal(await client.multi().set("t:n", 0).exec(), null);

  const popped = other.blpop("t:q", 0);
  await client.rpush("t:q", "job");
  assert.deepEqual(await popped, ["t:q", "job"]);

  await other.subscribe("t:news");
  const message = once(other, "message");
  await client.publish("t:news", "hello");
  assert.deepEqual(await message, ["t:news", "hello"]);

  await Promise.all([client.quit(), other.quit()]);
  console.log("done");
}

main();
