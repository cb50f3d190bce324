"""Refuses work once too much of a tenant's is waiting."""

import time
from contextlib import suppress
from dataclasses import dataclass

from vulcan.api.errors import ApiError
from vulcan_events.log import Log
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.stats import EVERY_LABEL
from vulcan_projections.views import Views

_FRESH_S = 1
_TENANTS_REMEMBERED = 10_000


@dataclass
class _Estimate:
    pending: int
    counted_at: float


class QueueBound:
    """Counts exactly only near the bound. Requests that race each other can pass it by what they carry."""

    def __init__(self, log: Log, views: Views, limit: int) -> None:
        self._log = log
        self._views = views
        self._limit = limit
        self._estimates: dict[str, _Estimate] = {}

    async def admit(self, tenant: str, count: int) -> None:
        if len(self._estimates) > _TENANTS_REMEMBERED:
            self._estimates.clear()
        estimate = self._estimates.setdefault(tenant, _Estimate(0, -_FRESH_S))
        if time.monotonic() - estimate.counted_at > _FRESH_S:
            estimate.counted_at = time.monotonic()
            # Queueing needs only the log, so it goes on while the database is away.
            with suppress(ViewsUnavailable):
                estimate.pending = max(estimate.pending, await self._pending(tenant))
        if estimate.pending + count > self._limit:
            await self._views.catch_up(await self._log.events.head())
            estimate.pending = await self._pending(tenant)
        if estimate.pending + count > self._limit:
            raise ApiError(
                429, f"the queue is full: {estimate.pending} workloads are pending, and the limit is {self._limit}"
            )
        estimate.pending += count

    async def _pending(self, tenant: str) -> int:
        return await self._views.stats.count(tenant, EVERY_LABEL, "pending")
