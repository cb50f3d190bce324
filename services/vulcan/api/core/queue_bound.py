"""The bound on how many of a tenant's workloads may be pending.

An exact count means waiting for the views to catch up, which is too slow for every request. So each process has an
estimate for each tenant. The estimate rises with every workload that the process admits, and once a second it is raised
to what the views show, which is how the process learns what other API nodes have admitted. Only when the estimate
leaves no room is the count made exactly.
"""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass

from vulcan.api.http.errors import ApiError
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.stats import EVERY_LABEL
from vulcan_projections.views import Views

_RECOUNT_AFTER_S = 1
_MAX_TENANTS = 10_000


@dataclass
class _Tally:
    """One process's estimate of one tenant's queue."""

    # This process has admitted so many workloads in all, and has finished writing `recorded` of them to the log.
    admitted: int = 0
    recorded: int = 0
    # This corrects `admitted` for the workloads that have left the queue, and for those that other nodes admitted.
    correction: int = 0
    counted_at: float = -_RECOUNT_AFTER_S

    @property
    def pending(self) -> int:
        """The estimate, which errs on the high side."""
        return self.admitted + self.correction


class QueueBound:
    def __init__(self, views: Views) -> None:
        self._views = views
        self._tallies: dict[str, _Tally] = {}

    @asynccontextmanager
    async def admitting(
        self, tenant: str, count: int, limit: int | None, is_repeat: Callable[[], Awaitable[object]]
    ) -> AsyncIterator[None]:
        """Reserve room for `count` workloads while the caller records them, or raise a 429.

        `is_repeat` is asked only if the queue is full, since a repeated request needs no room.
        """
        if len(self._tallies) > _MAX_TENANTS:
            self._tallies.clear()
        tally = self._tallies.setdefault(tenant, _Tally())
        if count and limit is not None:
            has_room = await self._has_room(tenant, tally, count, limit)
            if not has_room and not await is_repeat():
                raise ApiError(
                    429, f"the queue is full: {tally.pending} workloads are pending, and the limit is {limit}"
                )
        tally.admitted += count
        try:
            yield
        finally:
            tally.recorded += count

    async def _has_room(self, tenant: str, tally: _Tally, count: int, limit: int) -> bool:
        if time.monotonic() - tally.counted_at > _RECOUNT_AFTER_S:
            await self._raise_to_views(tenant, tally)
        if tally.pending + count > limit:
            await self._count_exactly(tenant, tally)
        return tally.pending + count <= limit

    async def _raise_to_views(self, tenant: str, tally: _Tally) -> None:
        """Raise the estimate to what the views show. They may be behind, so they cannot lower it."""
        tally.counted_at = time.monotonic()
        # Queueing needs only the log, so it goes on while the database is away.
        with suppress(ViewsUnavailable):
            viewed = await self._viewed_pending(tenant)
            tally.correction = max(tally.correction, viewed - tally.admitted)

    async def _count_exactly(self, tenant: str, tally: _Tally) -> None:
        # The views will hold at least what is recorded now. What is still being written stays in the estimate.
        recorded = tally.recorded
        await self._views.current()
        tally.correction = await self._viewed_pending(tenant) - recorded

    async def _viewed_pending(self, tenant: str) -> int:
        return await self._views.stats.count(tenant, EVERY_LABEL, "pending")
