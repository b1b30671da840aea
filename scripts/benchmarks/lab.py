"""Starts the servers and proxies that are measured, and stops them again."""

import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

TOOLS = Path(os.environ["RESPGATE_TOOLS"]) / "bin"
USER, PASSWORD = "bench", "bench-password"
# redis-benchmark's keys match only the last of the 20.
PATTERNS = " ".join([*(f"~service{n}:*" for n in range(19)), "~key:*"])
PLAIN_POLICY = f"user {USER} on >{PASSWORD} {PATTERNS} +@read +@write +ping\n"


@dataclass
class Target:
    """Something that redis-benchmark can be aimed at."""

    name: str
    port: int
    proxy: int | None
    servers: Sequence[int]
    flags: Sequence[str] = ()
    http_port: int | None = None


def cpu_seconds(pid: int) -> float:
    tasks = Path(f"/proc/{pid}/task").iterdir()
    return sum(int((task / "schedstat").read_text().split()[0]) for task in tasks) / 1e9


def resident_bytes(pid: int) -> int:
    return int(Path(f"/proc/{pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def free_port() -> int:
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return int(listener.getsockname()[1])


def wait_until(what: str, is_done: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 20
    while not is_done():
        if time.monotonic() > deadline:
            raise SystemExit(f"bench: timed out waiting for {what}")
        time.sleep(0.05)


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def redis_cli(port: int, *words: str) -> str:
    command = [str(TOOLS / "redis-cli"), "-p", str(port), *words]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


class Lab:
    def __init__(self, respgate: Path) -> None:
        self.binary = respgate.resolve()
        self.folder = tempfile.TemporaryDirectory()
        self.processes: list[subprocess.Popen[bytes]] = []

    def close(self) -> None:
        for process in self.processes:
            process.kill()
            process.wait()
        self.folder.cleanup()

    def file(self, name: str, text: str) -> str:
        path = Path(self.folder.name, name)
        path.write_text(text)
        return str(path)

    def spawn(self, command: Sequence[str | Path]) -> subprocess.Popen[bytes]:
        quiet = subprocess.DEVNULL
        process = subprocess.Popen(command, cwd=self.folder.name, stdout=quiet, stderr=quiet)
        self.processes.append(process)
        return process

    def serve(self, port: int, *command: str | Path) -> int:
        pid = self.spawn(command).pid
        wait_until(f"{command[0]} to listen", lambda: is_listening(port))
        return pid

    def redis(self, *flags: str) -> Target:
        port = free_port()
        pid = self.serve(port, TOOLS / "redis-7.0", "--port", str(port), "--save", "", *flags)
        return Target("Redis directly", port, None, [pid])

    def cluster(self) -> Target:
        """Three primaries. The port is that of the first."""
        enable = ["--cluster-enabled", "yes", "--cluster-config-file"]
        nodes = [
            self.redis(*enable, f"nodes{n}.conf", "--cluster-port", str(free_port()))
            for n in range(3)
        ]
        addresses = [f"127.0.0.1:{node.port}" for node in nodes]
        redis_cli(nodes[0].port, "--cluster", "create", *addresses, "--cluster-yes")
        wait_until(
            "the Cluster to form",
            lambda: all("state:ok" in redis_cli(n.port, "CLUSTER", "INFO") for n in nodes),
        )
        return Target("Cluster", nodes[0].port, None, [node.servers[0] for node in nodes])

    def twemproxy(self, redis: Target) -> Target:
        port = free_port()
        config = self.file(
            "twemproxy.yml",
            f"bench:\n  listen: 127.0.0.1:{port}\n  redis: true\n  backlog: 4096\n"
            f"  servers:\n    - 127.0.0.1:{redis.port}:1\n",
        )
        flags = ["-o", "twemproxy.log", "-a", "127.0.0.1", "-s", str(free_port())]
        pid = self.serve(port, TOOLS / "nutcracker", "-c", config, *flags)
        return Target("twemproxy", port, pid, redis.servers)

    def haproxy(self, redis: Target) -> Target:
        port = free_port()
        config = self.file(
            "haproxy.cfg",
            "global\n nbthread 1\n maxconn 2000\n"
            "defaults\n mode tcp\n timeout connect 5s\n timeout client 1m\n timeout server 1m\n"
            f"listen bench\n bind 127.0.0.1:{port}\n server redis 127.0.0.1:{redis.port}\n",
        )
        pid = self.serve(port, TOOLS / "haproxy", "-f", config)
        return Target("HAProxy", port, pid, redis.servers)

    def respgate(
        self,
        redis: Target,
        name: str = "respgate",
        policy: str = PLAIN_POLICY,
        workers: int = 1,
        tls: bool = False,
        more: Sequence[str] = (),
    ) -> Target:
        port, http_port = free_port(), free_port()
        scheme = "redis+cluster" if len(redis.servers) > 1 else "redis"
        flags = [
            *("--listen", f"{'tls://' if tls else ''}127.0.0.1:{port}"),
            *("--upstream", f"{scheme}://127.0.0.1:{redis.port}"),
            *("--acl-file", self.file(f"{port}.acl", policy)),
            *("--workers", str(workers)),
            *("--http", f"127.0.0.1:{http_port}"),
            *(self.certificate() if tls else ()),
            *more,
        ]
        pid = self.serve(port, self.binary, "serve", *flags)
        login = ["--user", USER, "-a", PASSWORD, *(["--tls", "--insecure"] if tls else [])]
        return Target(name, port, pid, redis.servers, login, http_port)

    def redis_with_tls(self) -> Target:
        port = free_port()
        flags = ["--tls-port", str(port), "--tls-auth-clients", "no", *self.certificate()]
        servers = self.redis(*flags).servers
        return Target("Redis directly, TLS", port, None, servers, ["--tls", "--insecure"])

    def certificate(self) -> list[str]:
        if not Path(self.folder.name, "key.pem").exists():
            request = "openssl req -x509 -nodes -subj /CN=localhost -keyout key.pem -out cert.pem"
            subprocess.run(request.split(), cwd=self.folder.name, check=True, capture_output=True)
        return ["--tls-cert-file", "cert.pem", "--tls-key-file", "key.pem"]
