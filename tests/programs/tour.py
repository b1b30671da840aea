"""The main features of redis-py, as a user confined to t:*. Usage: tour.py URL [resp2]"""

import sys

import redis

options = {"protocol": 2} if sys.argv[2:] else {}
client = redis.Redis.from_url(sys.argv[1], **options)


def raises(error, action):
    try:
        action()
    except error:
        return True
    return False


assert client.ping()
assert client.acl_whoami() in ("app", b"app")
assert client.hset("t:h", mapping={"a": 1}) == 1
assert client.hgetall("t:h") == {b"a": b"1"}
assert raises(redis.exceptions.NoPermissionError, lambda: client.get("private"))
assert list(client.scan_iter()) == [b"t:h"]
assert client.info()["redis_version"]

assert client.pipeline().set("t:n", 1).incr("t:n").execute() == [True, 2]
with client.pipeline() as pipeline:
    pipeline.watch("t:n")
    client.incr("t:n")
    pipeline.multi()
    assert raises(redis.WatchError, pipeline.set("t:n", 0).execute)

client.rpush("t:q", "job")
assert tuple(client.blpop("t:q", 5)) == (b"t:q", b"job")

with client.pubsub() as subscription:
    subscription.subscribe("t:news")
    assert subscription.get_message(timeout=30)["type"] == "subscribe"
    assert client.publish("t:news", "hello") == 1
    assert subscription.get_message(timeout=30)["data"] == b"hello"

print("done")
