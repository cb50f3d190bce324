"""A cache of the maskers of the remote jobs that workers are writing to. Building one can take a second."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

from vulcan.secrets.masking import Masker
from vulcan_events.workload import Workload

# This bounds the sum of `Masker.size_bytes`. It comes to about 20 MB, and twice that once each has masked files too.
_MAX_BYTES = 1 << 20
_MAX_JOBS = 1000


class Maskers:
    def __init__(self, secrets_of: Callable[[Workload], Awaitable[dict[str, str]]]) -> None:
        self._secrets_of = secrets_of
        # The key is a tenant and a job's id. The least recently used comes first.
        self._cached: OrderedDict[tuple[str, str], Masker] = OrderedDict()
        self._size_bytes = 0
        self._lock_of_tenant: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def of(self, job: Workload) -> Masker:
        """Return the masker for a job's secrets. A tenant builds only one at a time."""
        if not job.key_id:
            return await Masker.of(())
        key = job.tenant, job.id
        if key not in self._cached:
            lock = self._lock_of_tenant.setdefault(job.tenant, asyncio.Lock())
            async with lock:
                if key not in self._cached:
                    secrets = await self._secrets_of(job)
                    self._add(key, await Masker.of(secrets.values(), in_urls=job.runtime == "http"))
        self._cached.move_to_end(key)
        return self._cached[key]

    def _add(self, key: tuple[str, str], masker: Masker) -> None:
        """Cache a masker, however large it is, and evict others until the bounds hold."""
        self._size_bytes += masker.size_bytes
        while self._cached and (self._size_bytes > _MAX_BYTES or len(self._cached) >= _MAX_JOBS):
            _, oldest = self._cached.popitem(last=False)
            self._size_bytes -= oldest.size_bytes
        self._cached[key] = masker
