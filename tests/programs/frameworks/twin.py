"""One of two copies of a program. tests/frameworks/twins.rs keeps them in step."""

import os
import subprocess
import sys
import time
import uuid
from contextlib import contextmanager
from pathlib import Path

URL = os.environ["REDIS_URL"]
NAME = os.environ["COPY_NAME"]
PATIENCE = 60
# Set for a run with a queue number, ids and a host name of its own.
RUN = os.environ.get("RUN_NUMBER")
HOST = os.environ.get("HOST_NAME")
# Set where the copies keep apart by a prefix in their settings.
PREFIX = f"{NAME}:" if os.environ.get("USES_PREFIX") else ""


def queue_name(default):
    return f"mail-{RUN}" if RUN else default


def job_id(fixed):
    return str(uuid.uuid4()) if RUN else fixed


def _pause(how):
    print(f"paused: {how}", flush=True)
    if not sys.stdin.readline():
        sys.exit("the test has ended")


def meet():
    """Waits until the other copy is here too."""
    _pause("meet")


def take_turns():
    """Meets, and then one copy runs to its next pause before the other goes on."""
    _pause("take turns")


def expect(found, expected):
    assert found == expected, f"found {found!r}, expected {expected!r}"


def eventually(what, holds):
    deadline = time.monotonic() + PATIENCE
    while not holds():
        assert time.monotonic() < deadline, f"timed out waiting until {what}"
        time.sleep(0.05)


@contextmanager
def worker_process(*module_and_arguments):
    process = subprocess.Popen(
        [sys.executable, "-m", *module_and_arguments],
        cwd=Path(__file__).parent,
        stdin=subprocess.DEVNULL,
        stdout=sys.stderr,
    )
    try:
        yield process
    finally:
        process.terminate()
