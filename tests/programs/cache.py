"""A cache that is filled under a lock. Usage: cache.py URL SEED"""

import random
import sys

import redis

client = redis.Redis.from_url(sys.argv[1])
ids = random.Random(int(sys.argv[2])).sample(range(1_000_000), 40)

for item in ids:
    page = f"t:cache:page:{item}"
    assert client.get(page) is None
    with client.lock(f"t:lock:page:{item}", timeout=30) as lock:
        assert not client.lock(lock.name).acquire(blocking=False)
        lock.extend(10)
        lock.reacquire()
        fields = client.hgetall(f"t:catalog:item:{item}")
        client.set(page, f"{item}: {len(fields)} fields", ex=600)
    assert not lock.locked()
    assert client.get(page).startswith(f"{item}: ".encode())

print(f"{len(ids)} pages cached")
