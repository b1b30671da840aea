// BullMQ: a flow of three levels over two queues, getWorkers() and obliterate().
const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { url, name, numbered, jobId, fail, eventually, meet, takeTurns, run } = require("./twin.cjs");

const options = { connection: { url } };
const opened = [];
const [ORDERS, PARTS] = ["orders", "parts"].map(numbered);
// With fixed ids, both copies use the same keys.
const [BICYCLE, FRAME, TUBE, FORK, WHEEL] = ["bicycle", "frame", "tube", "fork", "wheel"].map(jobId);

async function open(part) {
  opened.push(part.on("error", fail));
  await part.waitUntilReady();
  return part;
}

function step(queueName, id, children) {
  return { name: id, queueName, data: { sender: name }, opts: { jobId: id }, children };
}

async function sign(job) {
  return { from: job.data.sender, by: name, children: await job.getChildrenValues() };
}

function signed(children = {}) {
  return { from: name, by: name, children };
}

run(async () => {
  const orders = await open(new Queue(ORDERS, options));
  const parts = await open(new Queue(PARTS, options));
  const events = await open(new QueueEvents(ORDERS, { ...options, lastEventId: "0" }));
  const completed = [];
  events.on("completed", (event) => completed.push(event.returnvalue));
  const flows = await open(new FlowProducer(options));
  const frame = step(PARTS, FRAME, [step(PARTS, TUBE), step(PARTS, FORK)]);
  await flows.add(step(ORDERS, BICYCLE, [frame, step(PARTS, WHEEL)]));
  await meet();
  const waiting = (await parts.getWaiting()).map((job) => `${job.id} from ${job.data.sender}`);
  const leaves = [FORK, TUBE, WHEEL].map((id) => `${id} from ${name}`);
  assert.deepEqual(waiting.sort(), leaves.sort());
  await meet();

  const workers = [];
  for (const queue of [orders, parts]) {
    workers.push(await open(new Worker(queue.name, sign, options)));
  }
  await eventually("the flow is complete", () => completed.length > 0);
  await meet();
  // BullMQ's scripts store these key names, and they come back as values.
  const keyOf = (id) => `bull:${PARTS}:${id}`;
  const bicycle = signed({
    [keyOf(FRAME)]: signed({ [keyOf(TUBE)]: signed(), [keyOf(FORK)]: signed() }),
    [keyOf(WHEEL)]: signed(),
  });
  assert.deepEqual(completed, [bicycle]);
  const tree = await flows.getFlow({ queueName: ORDERS, id: BICYCLE });
  assert.deepEqual(tree.job.returnvalue, bicycle);
  assert.deepEqual(tree.children.map((child) => child.job.id).sort(), [FRAME, WHEEL].sort());
  // This reads CLIENT LIST, and the other copy's workers have the same names.
  for (const queue of [orders, parts]) {
    const found = (await queue.getWorkers()).map((worker) => worker.user);
    assert.deepEqual(found, [new URL(url).username || "default"]);
  }
  await meet();
  for (const worker of workers) await worker.close();

  // The second copy counts after the first has destroyed its queue.
  await takeTurns();
  assert.equal(await parts.getCompletedCount(), 4);
  await parts.obliterate();
  assert.equal(await parts.getCompletedCount(), 0);
  for (const part of opened) await part.close();
});
