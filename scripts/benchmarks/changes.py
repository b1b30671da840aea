"""What a change to a large policy costs, and what it and listings cost other clients."""

import os
import selectors
import socket
import struct
import time
import urllib.request
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from itertools import count
from statistics import median
from typing import TypeVar

from lab import PASSWORD, PLAIN_POLICY, Lab, Target, cpu_seconds, wait_until
from measure import Workload, print_header, print_row, probe

SIZES = [int(size) for size in os.environ.get("USERS", "1000,10000,100000").split(",")]
CLIENTS = int(os.environ.get("CLIENTS", "10000"))
EDITS_A_SECOND = 100
SECONDS = 5
REVOCATIONS = 41

T = TypeVar("T")


class Connection:
    """A client that has logged in."""

    def __init__(self, proxy: Target, user: str) -> None:
        self.socket = socket.create_connection(("127.0.0.1", proxy.port), timeout=60)
        # A reset leaves no port waiting, and a run takes more than there are.
        self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.expect(f"AUTH {user} {PASSWORD}")

    def close(self) -> None:
        self.socket.close()

    def send(self, request: str) -> None:
        self.socket.sendall(f"{request}\r\n".encode())

    def receive(self, expected: bytes) -> None:
        reply = b""
        while len(reply) < len(expected) and (more := self.socket.recv(len(expected) - len(reply))):
            reply += more
        if reply != expected:
            raise SystemExit(f"bench: expected {expected[:20]!r}, and got {reply[:200]!r}")

    def expect(self, request: str) -> None:
        self.send(request)
        self.receive(b"+OK\r\n")

    def size_of(self, request: str) -> int:
        """Reads a reply of any length without parsing it, which would take a core."""
        last = b"$5\r\nadmin\r\n"
        self.send(f"{request}\r\nACL WHOAMI")
        size, end = 0, b""
        while end != last:
            more = self.socket.recv(1 << 18)
            if not more or (size == 0 and more.startswith(b"-")):
                raise SystemExit(f"bench: {request} failed: {more[:200]!r}")
            size, end = size + len(more), (end + more[-len(last) :])[-len(last) :]
        return size - len(last)


def policy_with(users: int) -> str:
    """All 100 guard rules apply to each of the users, half of them with a value of its own."""
    lines = [
        f"user admin on >{PASSWORD} ~* &* +@all",
        "role tenant ~${tenant}:* +@all -@admin",
        *(f"deny all to write on ~*:config{n}:*" for n in range(50)),
        *(f"deny role=tenant to all on ~${{tenant}}:secret{n}:*" for n in range(50)),
        *(f"user u{n} on >{PASSWORD} role=tenant attr.tenant=t{n}" for n in range(users)),
    ]
    return PLAIN_POLICY + "\n".join(lines)


def milliseconds(seconds: Sequence[float], share: float) -> str:
    return f"{sorted(seconds)[min(int(len(seconds) * share), len(seconds) - 1)] * 1000:.2f}"


def beside(proxy: Target, work: Callable[[], T]) -> tuple[T, list[float]]:
    """The result of the work, and another client's latencies while it is done."""

    def once_the_other_is_connected() -> T:
        time.sleep(0.05)
        return work()

    with ThreadPoolExecutor() as pool:
        future = pool.submit(once_the_other_is_connected)
        waits = probe(proxy, lambda: not future.done())
        return future.result(), waits


def edit_steadily(admin: Connection, users: int) -> list[float]:
    """The times of edits that each change a user who is connected."""
    start, times = time.monotonic(), list[float]()
    for number in count():
        time.sleep(max(0, start + number / EDITS_A_SECOND - time.monotonic()))
        if (sent := time.monotonic()) > start + SECONDS:
            break
        admin.expect(f"ACL SETUSER u{number % min(users, CLIENTS)} resetkeys ~more{sent}:*")
        times.append(time.monotonic() - sent)
    return times


def edits(proxy: Target, admin: Connection, users: int) -> dict[str, str]:
    assert proxy.proxy is not None
    before = cpu_seconds(proxy.proxy)
    times = edit_steadily(admin, users)
    cpu = (cpu_seconds(proxy.proxy) - before) / len(times)
    meanwhile, waits = beside(proxy, partial(edit_steadily, admin, users))
    return {
        "`ACL SETUSER`, median ms": milliseconds(times, 0.5),
        "`ACL SETUSER`, p99 ms": milliseconds(times, 0.99),
        "the proxy's CPU for each, ms": f"{cpu * 1000:.2f}",
        f"edits a second, of {EDITS_A_SECOND} wanted": f"{len(meanwhile) / SECONDS:.0f}",
        "another client's p99 meanwhile, ms": milliseconds(waits, 0.99),
    }


def listings(proxy: Target, admin: Connection, users: int) -> dict[str, str]:
    # Only users that have been seen have counters.
    with closing(Connection(proxy, "admin")) as visitor:
        for first in range(0, users, 500):
            batch = range(first, min(first + 500, users))
            visitor.send("\r\n".join(f"AUTH u{n} {PASSWORD}" for n in batch))
            visitor.receive(b"+OK\r\n" * len(batch))

    def scrape() -> int:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{proxy.http_port}/metrics", timeout=60) as response:
            return len(response.read())

    def rest() -> int:
        time.sleep(1)
        return 0

    requests = ["ACL LIST", "ACL USERS", "ACL STATS", "ACL SAVE", "ACL SETROLE tenant -keys"]
    works: dict[str, Callable[[], int]] = {"a second of nothing": rest, "`/metrics`": scrape}
    works |= {f"`{request}`": partial(admin.size_of, request) for request in requests}
    figures = {"size of `/metrics`, kB": f"{scrape() / 1000:,.0f}"}
    for name, work in works.items():
        figures[f"another's worst wait in {name}, ms"] = milliseconds(beside(proxy, work)[1], 1)
    return figures


def revocation(proxies: Sequence[Target], admins: Sequence[Connection]) -> float:
    """From sending ACL DELUSER until the last proxy has closed that user's connection."""
    admins[0].expect(f"ACL SETUSER leaver on >{PASSWORD}")
    nil = len(b"$-1\r\n")
    wait_until("the new user", lambda: all(a.size_of("ACL GETUSER leaver") > nil for a in admins))
    with ExitStack() as stack, selectors.DefaultSelector() as still_open:
        for proxy in proxies:
            leaver = stack.enter_context(closing(Connection(proxy, "leaver")))
            still_open.register(leaver.socket, selectors.EVENT_READ)
        start = time.monotonic()
        admins[0].send("ACL DELUSER leaver")
        while still_open.get_map():
            if not (closed := still_open.select(60)):
                raise SystemExit("bench: a revocation did not arrive")
            for key, _ in closed:
                still_open.unregister(key.fileobj)
        seconds = time.monotonic() - start
    admins[0].receive(b":1\r\n")
    return seconds


def measure(lab: Lab, users: int, has_store: bool) -> dict[str, str]:
    redis, flags = lab.redis(), ["--maxclients", str(CLIENTS + 100)]
    if has_store:
        flags += ["--policy-store", f"redis://127.0.0.1:{lab.redis().port}"]
    proxies = [lab.respgate(redis, policy=policy_with(users), more=flags)]
    proxies += [lab.respgate(redis, more=flags) for _ in range(2 if has_store else 0)]
    with ExitStack() as stack:
        for number in range(CLIENTS):
            stack.enter_context(closing(Connection(proxies[0], f"u{number % users}")))
        admins = [stack.enter_context(closing(Connection(one, "admin"))) for one in proxies]
        figures = edits(proxies[0], admins[0], users)
        if not has_store:
            return figures | listings(proxies[0], admins[0], users)
        end, times = time.monotonic() + 4 * SECONDS, list[float]()
        while len(times) < REVOCATIONS and time.monotonic() < end:
            times.append(revocation(proxies, admins))
        figures["a revocation reaches all three, median ms"] = f"{median(times) * 1000:.2f}"
        return figures | {"the slowest, ms": milliseconds(times, 1)}


def changes(lab: Lab, _workloads: Sequence[Workload], _rounds: int) -> None:
    """edits and listings by the size of the policy; USERS=N,N and CLIENTS=N set the sizes"""
    for title, has_store in (("With a file", False), ("Three proxies with a store", True)):
        columns = []
        for users in SIZES:
            with closing(Lab(lab.binary)) as own:
                columns.append(measure(own, users, has_store))
        print_header(f"{title}, {CLIENTS:,} clients", *(f"{users:,} users" for users in SIZES))
        for name in columns[0]:
            print_row(name, *(column[name] for column in columns))
        print()
