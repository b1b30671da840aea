"""The traffic that applications send, from the generator in benches/traffic, and BullMQ's own."""

import os
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from lab import PASSWORD, PATTERNS, TOOLS, USER, Lab, Target, free_port, redis_cli
from measure import WORKLOADS, Result, Workload, metered, print_results_header, run, tabulate

TENANTS = 500
RIGHTS = f"on >{PASSWORD} {PATTERNS} &key:* +@all -@admin"
JOBS = 4000


@dataclass(frozen=True)
class Traffic:
    name: str
    operations: int
    # A server that only answers +OK cannot make clients wait for each other.
    has_floor: bool = True


TRAFFIC = {
    "transaction": Traffic("`MULTI`, `INCR`, `EXPIRE`, `EXEC`; 50 clients", 60_000),
    "script": Traffic("`EVALSHA` of two calls; 50 clients", 60_000),
    "tenants": Traffic("the same from 500 users", 40_000),
    "mget": Traffic("`MGET` of 100 keys; 50 clients", 30_000),
    "connect": Traffic("connect, `AUTH`, `GET`, close; 20 clients", 10_000),
    "backlog": Traffic("`BRPOP` with a backlog; 50 clients", 60_000),
    "workers": Traffic("100 `BRPOP` workers, 10 producers", 25_000, has_floor=False),
    "watch": Traffic("`WATCH`; `GET`; `MULTI`, `SET`, `EXEC`; 50 clients", 20_000),
    "fanout": Traffic("one publisher, 1,000 subscribers", 100, has_floor=False),
    "megabyte": Traffic("`SET` and `GET` of 1 MiB; 8 clients", 500),
}


def timed(command: Sequence[str | Path], operations: int, target: Target) -> Result:
    """Runs a program that says when it is ready, starts on a line, and prints its seconds."""
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as program:
        assert program.stdin and program.stdout
        if program.stdout.readline() != "ready\n":
            raise SystemExit(f"bench: the clients of {target.name} did not get ready")
        with metered(target, operations) as result:
            print(file=program.stdin, flush=True)
            seconds = program.stdout.readline()
    if program.returncode != 0:
        raise SystemExit(f"bench: the clients of {target.name} failed")
    result.rate = operations / float(seconds)
    return result


def traffic(lab: Lab, _: Sequence[Workload], rounds: int) -> None:
    """transactions, scripts, queues, new connections and more; TRAFFIC=a,b picks some"""
    generator = Path(os.environ["GENERATOR"])
    names = [USER, *(f"{USER}{n}" for n in range(TENANTS))]
    users = [f"user {name} {RIGHTS} ~{name}:*\n" for name in names]
    unconfined = "".join(f"user {name} on >{PASSWORD} ~* &* +@all\n" for name in names)
    redis = lab.redis("--aclfile", lab.file("redis.acl", unconfined))
    port = free_port()
    floor = Target("only +OK", port, None, [lab.serve(port, generator, "floor", str(port))])
    real = [redis, lab.haproxy(redis), lab.respgate(redis, policy="".join(users))]

    def generate(name: str, target: Target) -> Result:
        # Until the connections of the run before are closed.
        time.sleep(0.1)
        redis_cli(redis.port, "FLUSHALL")
        operations = TRAFFIC[name].operations
        command = [str(generator), name, str(target.port), str(operations), PASSWORD]
        return timed(command, operations, target)

    print_results_header()
    for name in os.environ.get("TRAFFIC", ",".join([*TRAFFIC, "pipelined"])).split(","):
        if name in WORKLOADS:
            tabulate(WORKLOADS[name].name, real, partial(run, WORKLOADS[name]), rounds)
        else:
            targets = [*real, floor] if TRAFFIC[name].has_floor else real
            tabulate(TRAFFIC[name].name, targets, partial(generate, name), rounds)


def bullmq(lab: Lab, _: Sequence[Workload], rounds: int) -> None:
    """BullMQ's jobs, added and done: directly, as a tenant and in a namespace"""
    redis = lab.redis("--user", USER, "on", f">{PASSWORD}", "~*", "&*", "+@all")
    targets = [
        redis,
        lab.respgate(redis, "a tenant", f"user {USER} {RIGHTS}"),
        lab.respgate(redis, "a namespace", f"user {USER} {RIGHTS} namespace=shop"),
    ]
    node: list[str | Path] = ["env", f"NODE_PATH={TOOLS.parent}/node/node_modules", TOOLS / "node"]

    def work(target: Target) -> Result:
        redis_cli(redis.port, "FLUSHALL")
        program = Path(__file__).with_name("bullmq.cjs")
        return timed([*node, program, str(target.port), USER, PASSWORD, str(JOBS)], JOBS, target)

    print_results_header()
    tabulate("BullMQ, 50 jobs at a time", targets, work, rounds)
