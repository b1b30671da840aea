"""One of two copies of a program. tests/frameworks/twins.rs keeps them in step."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

URL = os.environ["REDIS_URL"]
NAME = os.environ["COPY_NAME"]
PATIENCE = 60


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
