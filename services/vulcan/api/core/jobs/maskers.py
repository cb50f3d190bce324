"""The maskers of the jobs that workers are writing to. Building one can take a second, so it is done once."""

import asyncio
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from weakref import WeakValueDictionary

from vulcan.secrets.masking import Masker
from vulcan_events.workload import Workload

# In terms of `Masker.size_bytes`. This comes to about 20 MB, and twice that once each has masked files too.
_MAX_BYTES = 1 << 20
_MAX_JOBS = 1000


class Maskers:
    def __init__(self, secrets_of: Callable[[Workload], Awaitable[dict[str, str]]]) -> None:
        self._secrets_of = secrets_of
        self._recent: OrderedDict[tuple[str, str], Masker] = OrderedDict()
        self._size_bytes = 0
        self._turn_of_tenant: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def of(self, job: Workload) -> Masker:
        if not job.key_id:
            return await Masker.of(())
        name = job.tenant, job.id
        if name not in self._recent:
            turn = self._turn_of_tenant.setdefault(job.tenant, asyncio.Lock())
            async with turn:
                if name not in self._recent:
                    secrets = await self._secrets_of(job)
                    self._add(name, await Masker.of(secrets.values(), in_urls=job.runtime == "http"))
        self._recent.move_to_end(name)
        return self._recent[name]

    def _add(self, name: tuple[str, str], masker: Masker) -> None:
        """The newest stays, however large it is."""
        self._size_bytes += masker.size_bytes
        while self._recent and (self._size_bytes > _MAX_BYTES or len(self._recent) >= _MAX_JOBS):
            _, oldest = self._recent.popitem(last=False)
            self._size_bytes -= oldest.size_bytes
        self._recent[name] = masker
