"""Runs redis-benchmark against several targets by turns, and prints the medians."""

import csv
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
    rate: float
    p99_ms: float
    proxy_us: float
    redis_us: float


def run(workload: Workload, target: Target) -> Result:
    def cpu() -> tuple[float, float]:
        proxy = cpu_seconds(target.proxy) if target.proxy else 0.0
        return proxy, sum(map(cpu_seconds, target.servers))

    before = cpu()
    # It stops with an error at the first error reply, so denied requests cannot count.
    done = subprocess.run(workload.command(target), capture_output=True, text=True, timeout=300)
    after = cpu()
    rows = list(csv.DictReader(line for line in done.stdout.splitlines() if line.startswith('"')))
    if done.returncode != 0 or len(rows) != len(workload.tests.split(",")):
        raise SystemExit(f"bench: redis-benchmark failed on {target.name}: {done.stderr}")
    per_request = 1e6 / (workload.requests * len(rows))
    return Result(
        rate=mean(float(row["rps"]) for row in rows),
        p99_ms=mean(float(row["p99_latency_ms"]) for row in rows),
        proxy_us=(after[0] - before[0]) * per_request,
        redis_us=(after[1] - before[1]) * per_request,
    )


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


def compare(workloads: Sequence[Workload], targets: Sequence[Target], rounds: int) -> None:
    """Ratios are to the first target."""
    print_header(
        "Workload", "Through", "Requests/s", "Ratio", "p99 ms", "Proxy µs/req", "Redis µs/req"
    )
    for workload in workloads:
        results: list[list[Result]] = [[] for _ in targets]
        for round_number in range(rounds):
            for turn in range(len(targets)):
                index = (turn + round_number) % len(targets)
                results[index].append(run(workload, targets[index]))
        base = median(result.rate for result in results[0])
        for target, samples in zip(targets, results, strict=True):
            rate = median(sample.rate for sample in samples)
            print_row(
                workload.name if target is targets[0] else "",
                target.name,
                f"{rate:,.0f}",
                f"{rate / base:.2f}",
                f"{median(sample.p99_ms for sample in samples):.2f}",
                f"{median(sample.proxy_us for sample in samples):.2f}" if target.proxy else "",
                f"{median(sample.redis_us for sample in samples):.2f}",
            )
