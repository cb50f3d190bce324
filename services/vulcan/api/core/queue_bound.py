"""Refuses work once too much of a tenant's is waiting."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from vulcan.api.http.errors import ApiError
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.stats import EVERY_LABEL
from vulcan_projections.views import Views

_FRESH_S = 1
_TENANTS_REMEMBERED = 10_000


@dataclass
class _Tally:
    # What this process has let in, and how much of that is in the log by now.
    admitted: int = 0
    recorded: int = 0
    # With `admitted`, at least as many as are pending.
    offset: int = 0
    counted_at: float = -_FRESH_S

    @property
    def pending(self) -> int:
        return self.admitted + self.offset


class QueueBound:
    """Counts exactly only near the bound. It sees what other API nodes let in a second late."""

    def __init__(self, views: Views) -> None:
        self._views = views
        self._tallies: dict[str, _Tally] = {}

    @asynccontextmanager
    async def admitting(
        self, tenant: str, count: int, limit: int | None, is_repeat: Callable[[], Awaitable[object]]
    ) -> AsyncIterator[None]:
        """Holds room while the caller records the workloads. A repeated request needs none."""
        if len(self._tallies) > _TENANTS_REMEMBERED:
            self._tallies.clear()
        tally = self._tallies.setdefault(tenant, _Tally())
        if (
            count
            and limit is not None
            and not await self._has_room(tenant, tally, count, limit)
            and not await is_repeat()
        ):
            raise ApiError(429, f"the queue is full: {tally.pending} workloads are pending, and the limit is {limit}")
        tally.admitted += count
        try:
            yield
        finally:
            tally.recorded += count

    async def _has_room(self, tenant: str, tally: _Tally, count: int, limit: int) -> bool:
        if time.monotonic() - tally.counted_at > _FRESH_S:
            tally.counted_at = time.monotonic()
            # Queueing needs only the log, so it goes on while the database is away.
            with suppress(ViewsUnavailable):
                viewed = await self._pending(tenant)
                tally.offset = max(tally.offset, viewed - tally.admitted)
        if tally.pending + count > limit:
            recorded = tally.recorded
            await self._views.current()
            tally.offset = await self._pending(tenant) - recorded
        return tally.pending + count <= limit

    async def _pending(self, tenant: str) -> int:
        return await self._views.stats.count(tenant, EVERY_LABEL, "pending")
