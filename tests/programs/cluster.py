"""redis-py's cluster client, as a user confined to t:*. Usage: cluster.py URL"""

import sys

import redis

client = redis.RedisCluster.from_url(sys.argv[1])
assert len(client.get_nodes()) == 1

pipeline = client.pipeline()
for n in range(50):
    pipeline.set(f"t:{n}", n)
assert all(pipeline.execute())
assert client.mget_nonatomic([f"t:{n}" for n in range(50)]) == [b"%d" % n for n in range(50)]
assert len(set(client.scan_iter())) == 50

print("done")
