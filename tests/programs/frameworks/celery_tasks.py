"""Celery with a result backend: tasks, a failure, a chord and remote control of a worker."""

from celery import Celery, chord
from twin import (
    HOST,
    NAME,
    PATIENCE,
    PREFIX,
    URL,
    expect,
    job_id,
    meet,
    queue_name,
    take_turns,
    worker_process,
)

TASKS = 8
app = Celery("celery_tasks", broker=URL, backend=URL)
QUEUE = app.conf.task_default_queue = queue_name(app.conf.task_default_queue)
if PREFIX:
    app.conf.broker_transport_options = {"global_keyprefix": PREFIX}
    app.conf.result_backend_transport_options = {"global_keyprefix": PREFIX}


@app.task
def sign(sender, number):
    return f"{number} from {sender}, run by {NAME}"


@app.task
def gather(signatures):
    return signatures


@app.task
def refuse():
    raise ValueError(f"refused by {NAME}")


def queued_tasks():
    with app.connection_for_read() as connection:
        # kombu forgets the prefix when it only asks whether a queue exists.
        return connection.default_channel.queue_declare(QUEUE, passive=not PREFIX).message_count


def main():
    signatures = [f"{n} from {NAME}, run by {NAME}" for n in range(TASKS)]
    # With fixed ids, both copies use the same keys and channels for their results.
    ids = [job_id(f"task-{n}") for n in range(TASKS)]
    results = [sign.apply_async((NAME, n), task_id=ids[n]) for n in range(TASKS)]
    meet()
    expect(queued_tasks(), TASKS)
    meet()

    host = ["--hostname", f"celery@{HOST}"] if HOST else []
    with worker_process("celery", "--app", "celery_tasks", "worker", *host) as worker:
        expect([result.get(PATIENCE) for result in results], signatures)
        meet()
        gathered = chord(sign.s(NAME, n) for n in range(TASKS))(gather.s())
        expect(gathered.get(PATIENCE), signatures)
        failure = refuse.apply_async(task_id=job_id("refusal")).get(PATIENCE, propagate=False)
        expect(repr(failure), repr(ValueError(f"refused by {NAME}")))
        meet()
        expect([app.AsyncResult(one).result for one in ids], signatures)

        # A shutdown is a broadcast, which the second copy's worker must not hear.
        take_turns()
        [stats] = app.control.inspect(timeout=PATIENCE, limit=1).stats().values()
        expect(stats["pid"], worker.pid)
        expect(stats["total"], {sign.name: 2 * TASKS, gather.name: 1, refuse.name: 1})
        app.control.shutdown()
        expect(worker.wait(PATIENCE), 0)


if __name__ == "__main__":
    main()
