// ioredis's cluster client, as a user confined to t:*. Usage: cluster.cjs URL
const assert = require("node:assert/strict");
const { Cluster } = require("ioredis");

async function main() {
  const { hostname: host, port, username, password } = new URL(process.argv[2]);
  const client = new Cluster([{ host, port: Number(port) }], { redisOptions: { username, password } });
  for (let n = 0; n < 50; n++) {
    await client.set(`t:${n}`, n);
    assert.equal(await client.get(`t:${n}`), String(n));
  }
  assert.equal(client.nodes().length, 1);
  await assert.rejects(client.get("private"), /NOPERM/);
  await client.quit();
  console.log("done");
}

main();
