// Adds jobs and does them. It says when it is ready, starts on a line, and prints its seconds.
// Usage: bullmq.cjs PORT USER PASSWORD JOBS
const { once } = require("node:events");
const { Queue, Worker } = require("bullmq");

const AT_A_TIME = 50;
const [port, username, password, jobs] = process.argv.slice(2);
const options = { prefix: "key:bull", connection: { host: "127.0.0.1", port, username, password } };

function fail(error) {
  console.error(error);
  process.exit(1);
}

async function main() {
  const queue = new Queue("mail", options);
  const worker = new Worker("mail", async (job) => job.data.n, { ...options, concurrency: AT_A_TIME });
  for (const part of [queue, worker]) await part.on("error", fail).waitUntilReady();
  console.log("ready");
  await once(process.stdin, "data");

  let [added, done] = [0, 0];
  const start = performance.now();
  const allDone = new Promise((resolve) => worker.on("completed", () => ++done === Number(jobs) && resolve()));
  const produce = async () => {
    while (added < Number(jobs)) await queue.add("send", { n: added++ }, { removeOnComplete: true });
  };
  await Promise.all([allDone, ...Array.from({ length: AT_A_TIME }, produce)]);
  console.log((performance.now() - start) / 1000);
  process.exit(0);
}

setTimeout(fail, 120_000, "out of time");
main().catch(fail);
