"""Django's Redis cache backend, whose clear() is FLUSHDB."""

import os

from django.conf import settings
from django.core.cache import cache
from twin import NAME, URL, expect, job_id, meet, take_turns

BACKEND = "django.core.cache.backends.redis.RedisCache"
settings.configure(CACHES={"default": {"BACKEND": BACKEND, "LOCATION": URL}})
# More than one page of a SCAN.
pages = {f"page:{job_id(n)}": f"page {n} of {NAME}" for n in range(1500)}

cache.set_many(pages)
cache.add("owner", NAME)
cache.add("visits", 0)
meet()
expect(cache.get("owner"), NAME)
expect([cache.incr("visits") for _ in range(20)], list(range(1, 21)))
expect(cache.touch("owner", None), True)
expect(cache.delete("visits"), True)

# The second copy reads after the first has cleared its cache.
take_turns()
expect(cache.get_many(pages), pages)
if os.environ.get("AVOIDS_FLUSH"):
    cache.delete_many([*pages, "owner"])
else:
    expect(cache.clear(), True)
expect(cache.get_many([*pages, "owner"]), {})
cache.set("owner", NAME)

# The first copy reads after the second has.
meet()
expect(cache.get("owner"), NAME)
