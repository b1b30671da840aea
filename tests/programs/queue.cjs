// A BullMQ queue with a worker: plain, delayed, prioritised and retried jobs.
// Usage: queue.cjs URL SEED
const assert = require("node:assert/strict");
const { Queue, QueueEvents, Worker } = require("bullmq");

const JOBS = 24;
const url = new URL(process.argv[2]);
const seed = Number(process.argv[3]);
const options = {
  prefix: "t:bull",
  connection: {
    host: url.hostname,
    port: Number(url.port),
    username: url.username,
    password: url.password,
  },
};

function fail(error) {
  console.error(error);
  process.exit(1);
}

async function double(job) {
  await job.updateProgress(50);
  if (job.opts.attempts > 1 && job.attemptsMade === 0) throw new Error("try again");
  return job.data.n * 2;
}

async function main() {
  const queue = new Queue("mail", options);
  const events = new QueueEvents("mail", { ...options, lastEventId: "0" });
  const worker = new Worker("mail", double, { ...options, concurrency: 3 });
  const parts = [worker, events, queue];
  for (const part of parts) part.on("error", fail);
  await Promise.all(parts.map((part) => part.waitUntilReady()));

  const kinds = [{}, { delay: 50 }, { priority: 2 }, { attempts: 2 }];
  const results = [];
  for (let n = 0; n < JOBS; n++) {
    const jobId = `job-${seed * 1000 + n}`;
    const job = await queue.add("double", { n }, { jobId, ...kinds[n % kinds.length] });
    results.push(job.waitUntilFinished(events).then((result) => assert.equal(result, n * 2)));
  }
  await Promise.all(results);
  assert.equal(await queue.getFailedCount(), 0);

  for (const part of parts) await part.close();
  console.log(`${JOBS} jobs done`);
}

main().catch(fail);
