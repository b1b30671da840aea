"""RQ: jobs with results, a dependent job, a failed job and a command to a worker."""

from redis import Redis
from rq import Queue, Worker
from rq.command import send_shutdown_command
from twin import NAME, PATIENCE, URL, eventually, expect, meet, take_turns, worker_process

JOBS = 4


def sign(sender, number):
    return f"{number} from {sender}, run by {NAME}"


def refuse():
    raise ValueError(f"refused by {NAME}")


def main():
    redis = Redis.from_url(URL)
    queue = Queue(connection=redis)
    # With fixed ids, both copies use the same keys.
    ids = [f"job-{n}" for n in range(JOBS + 1)]
    jobs = [queue.enqueue("rq_jobs.sign", NAME, n, job_id=ids[n]) for n in range(JOBS)]
    jobs.append(queue.enqueue("rq_jobs.sign", NAME, JOBS, job_id=ids[JOBS], depends_on=jobs[0]))
    refusal = queue.enqueue("rq_jobs.refuse", job_id="refusal")
    meet()
    expect(queue.job_ids, [*ids[:JOBS], refusal.id])
    expect(queue.deferred_job_registry.get_job_ids(), ids[JOBS:])
    meet()

    with worker_process("rq.cli", "worker", "--url", URL) as process:
        finished, failed = queue.finished_job_registry, queue.failed_job_registry
        eventually("all jobs have run", lambda: finished.count + failed.count > len(jobs))
        meet()
        expect(
            [job.return_value() for job in jobs],
            [f"{n} from {NAME}, run by {NAME}" for n in range(len(jobs))],
        )
        expect(sorted(finished.get_job_ids()), ids)
        expect(failed.get_job_ids(), [refusal.id])
        # With a timeout this is a blocking XREAD, whose reply names the key.
        traceback = refusal.latest_result(timeout=PATIENCE).exc_string
        expect(traceback.splitlines()[-1], f"ValueError: refused by {NAME}")

        take_turns()
        [worker] = Worker.all(connection=redis)
        expect(worker.pid, process.pid)
        send_shutdown_command(redis, worker.name)
        expect(process.wait(PATIENCE), 0)
        expect(Worker.all(connection=redis), [])


if __name__ == "__main__":
    main()
