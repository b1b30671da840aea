// BullMQ: a flow of three levels over two queues, getWorkers() and obliterate().
const assert = require("node:assert/strict");
const { FlowProducer, Queue, QueueEvents, Worker } = require("bullmq");
const { url, name, fail, eventually, meet, takeTurns, run } = require("./twin.cjs");

const options = { connection: { url } };
const opened = [];

async function open(part) {
  opened.push(part.on("error", fail));
  await part.waitUntilReady();
  return part;
}

// With fixed ids, both copies use the same keys.
function step(queueName, jobId, children) {
  return { name: jobId, queueName, data: { sender: name }, opts: { jobId }, children };
}

async function sign(job) {
  return { from: job.data.sender, by: name, children: await job.getChildrenValues() };
}

function signed(children = {}) {
  return { from: name, by: name, children };
}

run(async () => {
  const orders = await open(new Queue("orders", options));
  const parts = await open(new Queue("parts", options));
  const events = await open(new QueueEvents("orders", { ...options, lastEventId: "0" }));
  const completed = [];
  events.on("completed", (event) => completed.push(event.returnvalue));
  const flows = await open(new FlowProducer(options));
  const frame = step("parts", "frame", [step("parts", "tube"), step("parts", "fork")]);
  await flows.add(step("orders", "bicycle", [frame, step("parts", "wheel")]));
  await meet();
  const waiting = (await parts.getWaiting()).map((job) => `${job.id} from ${job.data.sender}`);
  const leaves = ["fork", "tube", "wheel"].map((id) => `${id} from ${name}`);
  assert.deepEqual(waiting.sort(), leaves);
  await meet();

  const workers = [];
  for (const queue of [orders, parts]) {
    workers.push(await open(new Worker(queue.name, sign, options)));
  }
  await eventually("the flow is complete", () => completed.length > 0);
  await meet();
  // BullMQ's scripts store these key names, and they come back as values.
  const bicycle = signed({
    "bull:parts:frame": signed({ "bull:parts:tube": signed(), "bull:parts:fork": signed() }),
    "bull:parts:wheel": signed(),
  });
  assert.deepEqual(completed, [bicycle]);
  const tree = await flows.getFlow({ queueName: "orders", id: "bicycle" });
  assert.deepEqual(tree.job.returnvalue, bicycle);
  assert.deepEqual(tree.children.map((child) => child.job.id).sort(), ["frame", "wheel"]);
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
