// Socket.IO's Redis adapter: two servers with a visitor each, broadcasts and fetchSockets().
const assert = require("node:assert/strict");
const { once } = require("node:events");
const { createServer } = require("node:http");
const { createAdapter } = require("@socket.io/redis-adapter");
const { createClient } = require("redis");
const { Server } = require("socket.io");
const { io: connect } = require("socket.io-client");
const { url, name, prefix, numbered, fail, eventually, meet, run } = require("./twin.cjs");

const LOBBY = numbered("lobby");

async function startSite(side) {
  const redis = [createClient({ url }), createClient({ url })];
  for (const client of redis) await client.on("error", fail).connect();
  const http = createServer().listen(0, "127.0.0.1");
  await once(http, "listening");
  const adapter = createAdapter(...redis, prefix ? { key: `${prefix}socket.io` } : {});
  const server = new Server(http, { adapter });
  server.on("connection", (socket) => {
    socket.data.visitor = `${side} of ${name}`;
    socket.join(LOBBY);
  });

  const visitor = connect(`http://127.0.0.1:${http.address().port}`);
  const heard = [];
  visitor.on("news", (text) => heard.push(text));
  await once(visitor, "connect");
  // The adapter does not wait for its subscriptions. This reply comes after theirs.
  await redis[1].ping();
  return { server, visitor, heard, redis };
}

async function broadcast(audience, text, sites) {
  audience.emit("news", text);
  await eventually(`all hear "${text}"`, () => sites.every((site) => site.heard.includes(text)));
}

run(async () => {
  const sites = [await startSite("east"), await startSite("west")];
  const [east, west] = sites;
  await meet();
  const fetched = await Promise.all(sites.map(({ server }) => server.fetchSockets()));
  // A copy that failed at once could leave a request of the other unanswered.
  await meet();
  for (const sockets of fetched) {
    const visitors = sockets.map((socket) => socket.data.visitor);
    assert.deepEqual(visitors.sort(), [`east of ${name}`, `west of ${name}`]);
  }

  const news = [`${name} to all`, `${name} to the lobby`, `${name} says goodbye`];
  await broadcast(east.server, news[0], sites);
  await broadcast(west.server.to(LOBBY), news[1], sites);
  await meet();
  // Whatever leaked from the other copy would arrive before this.
  await broadcast(east.server, news[2], sites);
  for (const { heard } of sites) assert.deepEqual(heard, news);
  await meet();

  for (const { server, visitor, redis } of sites) {
    visitor.close();
    await server.close();
    for (const client of redis) await client.close();
  }
});
