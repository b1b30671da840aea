"""RQ: jobs with results, a dependent job, a failed job and a command to a worker."""

from subprocess import TimeoutExpired

from redis import Redis
from rq import Queue, Worker
from rq.command import send_shutdown_command
from twin import (
    HOST,
    NAME,
    PATIENCE,
    URL,
    eventually,
    expect,
    job_id,
    meet,
    queue_name,
    take_turns,
    worker_process,
)

JOBS = 4


def sign(sender, number):
    return f"{number} from {sender}, run by {NAME}"


def refuse():
    raise ValueError(f"refused by {NAME}")


def main():
    redis = Redis.from_url(URL)
    queue = Queue(queue_name("default"), connection=redis)
    # With fixed ids, both copies use the same keys.
    ids = [job_id(f"job-{n}") for n in range(JOBS + 1)]
    jobs = [queue.enqueue("rq_jobs.sign", NAME, n, job_id=ids[n]) for n in range(JOBS)]
    jobs.append(queue.enqueue("rq_jobs.sign", NAME, JOBS, job_id=ids[JOBS], depends_on=jobs[0]))
    refusal = queue.enqueue("rq_jobs.refuse", job_id=job_id("refusal"))
    meet()
    expect(queue.job_ids, [*ids[:JOBS], refusal.id])
    expect(queue.deferred_job_registry.get_job_ids(), ids[JOBS:])
    meet()

    host = ["--name", HOST] if HOST else []
    with worker_process("rq.cli", "worker", "--url", URL, *host, queue.name) as process:
        finished, failed = queue.finished_job_registry, queue.failed_job_registry
        eventually("all jobs have run", lambda: finished.count + failed.count > len(jobs))
        meet()
        expect(
            [job.return_value() for job in jobs],
            [f"{n} from {NAME}, run by {NAME}" for n in range(len(jobs))],
        )
        expect(sorted(finished.get_job_ids()), sorted(ids))
        expect(failed.get_job_ids(), [refusal.id])
        # With a timeout this is a blocking XREAD, whose reply names the key.
        traceback = refusal.latest_result(timeout=PATIENCE).exc_string
        expect(traceback.splitlines()[-1], f"ValueError: refused by {NAME}")

        take_turns()
        [worker] = Worker.all(connection=redis)
        expect(worker.pid, process.pid)
        send_shutdown_command(redis, worker.name)
        eventually("the worker has signed off", lambda: not Worker.all(connection=redis))
        # If its listener reads the reply to UNSUBSCRIBE too soon, RQ sleeps a minute as it exits.
        try:
            expect(process.wait(5), 0)
        except TimeoutExpired:
            process.kill()


if __name__ == "__main__":
    main()
