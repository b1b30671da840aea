"""The scenarios of scripts/bench. Each prints a Markdown table."""

import argparse
import json
import resource
import socket
import subprocess
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from statistics import median

from changes import changes
from lab import (
    PASSWORD,
    PATTERNS,
    PLAIN_POLICY,
    TOOLS,
    USER,
    Lab,
    Target,
    redis_cli,
    resident_bytes,
)
from measure import WORKLOADS, Workload, compare, print_header, print_row, probe
from traffic import bullmq, traffic

Scenario = Callable[[Lab, Sequence[Workload], int], None]


def proxies(lab: Lab, workloads: Sequence[Workload], rounds: int) -> None:
    """Redis directly, twemproxy, HAProxy and respgate, one thread each"""
    redis = lab.redis()
    targets = [redis, lab.twemproxy(redis), lab.haproxy(redis), lab.respgate(redis)]
    compare(workloads, targets, rounds)


def policy(lab: Lab, workloads: Sequence[Workload], rounds: int) -> None:
    """a plain user, and one with a role, placeholders and 100 guard rules that all apply"""
    lines = [
        f"role tenant {PATTERNS.replace('~key:', '~${prefix}:')} +@read +@write +ping",
        f"user {USER} on >{PASSWORD} role=tenant attr.prefix=key",
        *(f"deny role=tenant to read,write on ~${{prefix}}:secret{n}:*" for n in range(100)),
    ]
    redis = lab.redis()
    guarded = lab.respgate(redis, "role and 100 guard rules", "\n".join(lines))
    compare(workloads, [lab.respgate(redis, "plain user"), guarded], rounds)


def workers(lab: Lab, workloads: Sequence[Workload], rounds: int) -> None:
    """one, two and four workers"""
    redis = lab.redis()
    targets = [lab.respgate(redis, f"--workers {n}", workers=n) for n in (1, 2, 4)]
    compare(workloads, targets, rounds)


def transports(lab: Lab, workloads: Sequence[Workload], rounds: int) -> None:
    """TLS from the client, and a Cluster of three primaries"""
    redis = lab.redis()
    targets = [
        lab.respgate(redis),
        lab.respgate(redis, "respgate, TLS", tls=True),
        lab.redis_with_tls(),
        lab.respgate(lab.cluster(), "respgate, Cluster"),
    ]
    compare(workloads, targets, rounds)


def fairness(lab: Lab, _: Sequence[Workload], rounds: int) -> None:
    """a quiet client's p99 while another floods"""
    floods = [
        Workload("4 clients, depth 5,000", 4, requests=10**9, depth=5000, tests="set"),
        Workload("4 clients, 400 KiB values", 4, 10**9, size=400 << 10, keys=10, tests="set"),
    ]
    redis = lab.redis()
    targets = [redis, lab.twemproxy(redis), lab.respgate(redis)]

    def quiet_p99(flood: Workload, target: Target) -> float:
        flooder = lab.spawn(flood.command(target))
        time.sleep(0.3)
        end = time.monotonic() + 3
        latencies = probe(target, lambda: time.monotonic() < end)
        if flooder.poll() is not None:
            raise SystemExit(f"bench: the flood through {target.name} ended early")
        flooder.kill()
        flooder.wait()
        redis_cli(redis.port, "FLUSHALL")
        return sorted(latencies)[len(latencies) * 99 // 100] * 1000

    print_header("Flood", *(f"{target.name}, p99 ms" for target in targets))
    for flood in floods:
        samples = [[quiet_p99(flood, target) for target in targets] for _ in range(rounds)]
        print_row(flood.name, *(f"{median(column):.2f}" for column in zip(*samples, strict=True)))


def namespace(lab: Lab, workloads: Sequence[Workload], rounds: int) -> None:
    """a plain user, and the same in a namespace"""
    redis = lab.redis()
    inside = lab.respgate(redis, "in a namespace", f"{PLAIN_POLICY.strip()} namespace=shop")
    compare(workloads, [lab.respgate(redis, "plain user"), inside], rounds)


def walks(lab: Lab, _: Sequence[Workload], rounds: int) -> None:
    """a tenant's commands about all its keys, beside a million keys of others"""
    redis = lab.redis("--enable-debug-command", "yes", "--slowlog-log-slower-than", "500")
    redis_cli(redis.port, "CONFIG", "SET", "slowlog-max-len", "100000")
    redis_cli(redis.port, "DEBUG", "POPULATE", "1000000", "other")
    tenant = "user shop on nopass namespace=shop ~* +@all"
    proxy = lab.respgate(redis, policy=PLAIN_POLICY + tenant)
    login = ["--user", "shop", "--pass", "any", "--no-auth-warning"]

    def run(command: str) -> tuple[float, float, float, float]:
        redis_cli(redis.port, "DEBUG", "POPULATE", "10000", "shop")
        redis_cli(redis.port, "SLOWLOG", "RESET")
        start = time.monotonic()
        walker = lab.spawn([TOOLS / "redis-cli", "-p", str(proxy.port), *login, *command.split()])
        waits = probe(proxy, lambda: walker.poll() is None)
        seconds = time.monotonic() - start
        log = json.loads(redis_cli(redis.port, "--json", "SLOWLOG", "GET", "-1"))
        slowest = max((entry[2] for entry in log), default=0) / 1000
        return seconds, slowest, sorted(waits)[len(waits) * 99 // 100] * 1000, max(waits) * 1000

    print_header("Command", "Takes, s", "Slowest slice, ms", "Another's p99, ms", "Its worst, ms")
    # The last only waits, and shows what the machine does to a client by itself.
    for command in ("KEYS *", "DBSIZE", "FLUSHDB", "BLPOP none 1"):
        columns = zip(*(run(command) for _ in range(rounds)), strict=True)
        print_row(f"`{command}`", *(f"{median(column):.2f}" for column in columns))


def scripts(lab: Lab, _: Sequence[Workload], rounds: int) -> None:
    """Redis's own time for a script, with and without a namespace's preamble"""
    redis = lab.redis()
    user = f"user {USER} on >{PASSWORD} ~* +@all -@admin"
    proxies = [lab.respgate(redis, policy=user + more) for more in ("", " namespace=shop")]
    bodies = {
        "no call": "return 1",
        "2 calls": "redis.call('INCR', KEYS[1]) return redis.call('PEXPIRE', KEYS[1], 9000)",
        "20 calls": "for n = 1, 20 do redis.call('HSET', KEYS[1], n, n) end",
        "1 call with two keys": "return redis.call('RPOPLPUSH', KEYS[1], KEYS[1])",
    }

    def microseconds(proxy: Target, body: str) -> float:
        digest = redis_cli(proxy.port, *proxy.flags, "SCRIPT", "LOAD", body).strip()
        redis_cli(redis.port, "FLUSHALL")
        redis_cli(redis.port, "CONFIG", "RESETSTAT")
        load = ["-p", str(proxy.port), *proxy.flags, "-n", "50000", "-P", "16"]
        command = [str(TOOLS / "redis-benchmark"), *load, "EVALSHA", digest, "1", "key"]
        subprocess.run(command, check=True, capture_output=True, timeout=300)
        stats = redis_cli(redis.port, "INFO", "commandstats").split("cmdstat_evalsha:")[1]
        return float(stats.split("usec_per_call=")[1].split(",")[0])

    print_header("Script", "Tenant, µs", "In a namespace, µs")
    for name, body in bodies.items():
        samples = [[microseconds(proxy, body) for proxy in proxies] for _ in range(rounds)]
        print_row(name, *(f"{median(column):.1f}" for column in zip(*samples, strict=True)))


def idle(lab: Lab, _workloads: Sequence[Workload], _rounds: int) -> None:
    """the memory of 10,000 idle clients that have logged in and made a request"""
    count = 10_000
    redis = lab.redis()
    proxy = lab.respgate(redis)
    assert proxy.proxy is not None
    before = resident_bytes(proxy.proxy)
    with ExitStack() as clients:
        for _ in range(count):
            client = clients.enter_context(socket.create_connection(("127.0.0.1", proxy.port)))
            client.sendall(f"AUTH {USER} {PASSWORD}\r\nGET key:1\r\n".encode())
            if client.recv(10, socket.MSG_WAITALL) != b"+OK\r\n$-1\r\n":
                raise SystemExit("bench: a client was not served")
        time.sleep(2)
        each = (resident_bytes(proxy.proxy) - before) / count
        # Less the connection that asks.
        upstream = len(redis_cli(redis.port, "CLIENT", "LIST").splitlines()) - 1
    print_header("Clients", "Resident bytes each", "Upstream connections")
    print_row(f"{count:,}", f"{each:,.0f}", str(upstream))


SCENARIOS: dict[str, Scenario] = {
    scenario.__name__: scenario
    for scenario in (
        proxies,
        traffic,
        bullmq,
        policy,
        namespace,
        walks,
        scripts,
        workers,
        transports,
        fairness,
        idle,
        changes,
    )
}


def main() -> None:
    listing = "\n".join(f"  {name}: {scenario.__doc__}" for name, scenario in SCENARIOS.items())
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        epilog=f"scenarios:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("scenario", nargs="*", help="by default, proxies")
    parser.add_argument("--workload", action="append", choices=WORKLOADS, help="by default, all")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--respgate", type=Path, required=True, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if unknown := set(options.scenario) - set(SCENARIOS):
        parser.error(f"no such scenario: {', '.join(unknown)}")
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    workloads = [WORKLOADS[name] for name in options.workload or WORKLOADS]
    for name in options.scenario or ["proxies"]:
        print(f"\n{name}: {SCENARIOS[name].__doc__}\n")
        with closing(Lab(options.respgate)) as lab:
            SCENARIOS[name](lab, workloads, options.rounds)


if __name__ == "__main__":
    main()
