"""Runs redis-benchmark against several targets by turns, and prints the medians."""

import csv
import os
import socket
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import mean, median

from lab import PASSWORD, TOOLS, USER, Target, cpu_seconds


@dataclass(frozen=True)
class Workload:
    name: str
    clients: int
    requests: int
    depth: int = 1
    size: int = 3
    keys: int = 100_000
    tests: str = "set,get"

    def command(self, target: Target) -> list[str]:
        numbers = {"p": target.port, "c": self.clients, "n": self.requests}
        numbers |= {"P": self.depth, "d": self.size, "r": self.keys}
        flags = [word for flag, number in numbers.items() for word in (f"-{flag}", str(number))]
        return [str(TOOLS / "redis-benchmark"), "--csv", "-t", self.tests, *flags, *target.flags]


WORKLOADS = {
    "single": Workload("1 client", clients=1, requests=15_000),
    "fifty": Workload("50 clients", clients=50, requests=100_000),
    "pipelined": Workload("50 clients, depth 16", clients=50, requests=800_000, depth=16),
    "many": Workload("500 clients", clients=500, requests=100_000),
    "large": Workload("50 clients, 16 KiB values", 50, requests=40_000, size=16384, keys=1000),
}


@dataclass
class Result:
    rate: float = 0
    p99_ms: float = 0
    proxy_us: float = 0
    redis_us: float = 0
    idle_share: float = 0


@contextmanager
def metered(target: Target, operations: int) -> Iterator[Result]:
    """Fills in the CPU time for each operation, and how much of the machine's went unused."""

    def cpu() -> tuple[float, float, float]:
        proxy = cpu_seconds(target.proxy) if target.proxy else 0.0
        idle = float(Path("/proc/uptime").read_text().split()[1])
        return proxy, sum(map(cpu_seconds, target.servers)), idle

    result, before, start = Result(), cpu(), time.monotonic()
    yield result
    after, seconds = cpu(), time.monotonic() - start
    result.idle_share = (after[2] - before[2]) / seconds / (os.cpu_count() or 1)
    result.proxy_us = (after[0] - before[0]) * 1e6 / operations
    result.redis_us = (after[1] - before[1]) * 1e6 / operations


def run(workload: Workload, target: Target) -> Result:
    tests = len(workload.tests.split(","))
    with metered(target, workload.requests * tests) as result:
        # It stops with an error at the first error reply, so denied requests cannot count.
        done = subprocess.run(workload.command(target), capture_output=True, text=True, timeout=300)
    rows = list(csv.DictReader(line for line in done.stdout.splitlines() if line.startswith('"')))
    if done.returncode != 0 or len(rows) != tests:
        raise SystemExit(f"bench: redis-benchmark failed on {target.name}: {done.stderr}")
    result.rate = mean(float(row["rps"]) for row in rows)
    result.p99_ms = mean(float(row["p99_latency_ms"]) for row in rows)
    return result


def probe(target: Target, goes_on: Callable[[], bool]) -> list[float]:
    """The latencies of one client's GETs of a missing key, one after another."""
    latencies = []
    with socket.create_connection(("127.0.0.1", target.port), timeout=60) as client:
        if target.flags:
            client.sendall(f"AUTH {USER} {PASSWORD}\r\n".encode())
            client.recv(100)
        while goes_on():
            start = time.monotonic()
            client.sendall(b"*2\r\n$3\r\nGET\r\n$9\r\nkey:quiet\r\n")
            if client.recv(100) != b"$-1\r\n":
                raise SystemExit(f"bench: a wrong reply through {target.name}")
            latencies.append(time.monotonic() - start)
    return latencies


def print_row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def print_header(*cells: str) -> None:
    print_row(*cells)
    print("|" + "---|" * len(cells))


def print_results_header() -> None:
    cpu = "Proxy µs", "Redis µs", "Cores idle"
    print_header("Workload", "Through", "A second", "Ratio", "p99 ms", *cpu)


def tabulate(
    name: str, targets: Sequence[Target], measure: Callable[[Target], Result], rounds: int
) -> None:
    """Ratios are to the first target."""
    results: list[list[Result]] = [[] for _ in targets]
    for round_number in range(rounds):
        for turn in range(len(targets)):
            index = (turn + round_number) % len(targets)
            results[index].append(measure(targets[index]))
    base = median(result.rate for result in results[0])
    for target, samples in zip(targets, results, strict=True):
        rate, p99 = median(one.rate for one in samples), median(one.p99_ms for one in samples)
        print_row(
            name if target is targets[0] else "",
            target.name,
            f"{rate:,.0f}",
            f"{rate / base:.2f}",
            f"{p99:.2f}" if p99 else "",
            f"{median(sample.proxy_us for sample in samples):.2f}" if target.proxy else "",
            f"{median(sample.redis_us for sample in samples):.2f}",
            f"{median(sample.idle_share for sample in samples):.0%}",
        )


def compare(workloads: Sequence[Workload], targets: Sequence[Target], rounds: int) -> None:
    print_results_header()
    for workload in workloads:
        tabulate(workload.name, targets, partial(run, workload), rounds)
