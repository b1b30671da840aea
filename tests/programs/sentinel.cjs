// The Sentinel clients of ioredis and node-redis, as a user confined to t:*.
// Usage: sentinel.cjs PORT PROTOCOL PASSWORD [SENTINEL-USER SENTINEL-PASSWORD]
const assert = require("node:assert/strict");
const { once } = require("node:events");
const Redis = require("ioredis");
const { createSentinel } = require("redis");

const [port, protocol, password, sentinelUsername, sentinelPassword] = process.argv.slice(2);
const sentinels = [{ host: "127.0.0.1", port: Number(port) }];

async function use(client) {
  assert.equal(await client.set("t:k", "v"), "OK");
  await assert.rejects(client.get("private"), /NOPERM/);
}

async function main() {
  const client = new Redis({
    sentinels,
    name: "main",
    protocol: Number(protocol),
    username: "app",
    password,
    sentinelUsername,
    sentinelPassword,
    failoverDetector: true,
    sentinelRetryStrategy: null,
  });
  await Promise.all([once(client, "ready"), once(client, "failoverSubscribed")]);
  await use(client);
  console.log(`${client.stream.remoteAddress}:${client.stream.remotePort}`);
  client.disconnect();

  const other = await createSentinel({
    name: "main",
    sentinelRootNodes: sentinels,
    RESP: Number(protocol),
    nodeClientOptions: { username: "app", password },
    sentinelClientOptions: { username: sentinelUsername, password: sentinelPassword },
  }).connect();
  await use(other);
  await other.destroy();
}

main();
