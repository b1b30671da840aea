"""redis-py's Sentinel client, as a user confined to t:*.

Usage: sentinel.py PORT PROTOCOL PASSWORD [SENTINEL-USER SENTINEL-PASSWORD]
"""

import sys

from redis.exceptions import NoPermissionError
from redis.sentinel import MasterNotFoundError, Sentinel

port, protocol, password, *credentials = sys.argv[1:]
login = dict(zip(["username", "password"], credentials, strict=False))
sentinel = Sentinel(
    [("127.0.0.1", int(port))],
    min_other_sentinels=1,
    sentinel_kwargs={"protocol": int(protocol), "client_name": "finder", **login},
    protocol=int(protocol),
    username="app",
    password=password,
)


def fails(error, action):
    try:
        action()
    except error:
        return True
    return False


primary = sentinel.master_for("main")
assert primary.set("t:k", "v")
assert fails(NoPermissionError, lambda: primary.get("private"))
assert sentinel.slave_for("main").get("t:k") == b"v"
assert fails(MasterNotFoundError, lambda: sentinel.discover_master("other"))

print(*sentinel.discover_master("main"), sep=":")
