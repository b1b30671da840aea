"""Celery with a result backend: tasks, a failure, a chord and remote control of a worker."""

from celery import Celery, chord
from twin import NAME, PATIENCE, URL, expect, meet, take_turns, worker_process

TASKS = 8
app = Celery("celery_tasks", broker=URL, backend=URL)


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
        return connection.default_channel.queue_declare("celery", passive=True).message_count


def main():
    signatures = [f"{n} from {NAME}, run by {NAME}" for n in range(TASKS)]
    # With fixed ids, both copies use the same keys and channels for their results.
    results = [sign.apply_async((NAME, n), task_id=f"task-{n}") for n in range(TASKS)]
    meet()
    expect(queued_tasks(), TASKS)
    meet()

    with worker_process("celery", "--app", "celery_tasks", "worker") as worker:
        expect([result.get(PATIENCE) for result in results], signatures)
        meet()
        gathered = chord(sign.s(NAME, n) for n in range(TASKS))(gather.s())
        expect(gathered.get(PATIENCE), signatures)
        failure = refuse.apply_async(task_id="refusal").get(PATIENCE, propagate=False)
        expect(repr(failure), repr(ValueError(f"refused by {NAME}")))
        meet()
        expect([app.AsyncResult(f"task-{n}").result for n in range(TASKS)], signatures)

        # A shutdown is a broadcast, which the second copy's worker must not hear.
        take_turns()
        [stats] = app.control.inspect(timeout=PATIENCE, limit=1).stats().values()
        expect(stats["pid"], worker.pid)
        expect(stats["total"], {sign.name: 2 * TASKS, gather.name: 1, refuse.name: 1})
        app.control.shutdown()
        expect(worker.wait(PATIENCE), 0)


if __name__ == "__main__":
    main()
