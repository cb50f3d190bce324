"""Reads and changes a tenant's groups of users, which workflows are shared with."""

from collections.abc import Callable
from contextlib import suppress

from vulcan.api.http.identity import Caller
from vulcan_events.envelope import Fact
from vulcan_events.groups import Groups
from vulcan_events.log import Log
from vulcan_events.log.aggregate_cache import AggregateCache
from vulcan_events.log.errors import Conflict, NotFound


class GroupStore:
    """The groups of all tenants, cached up to `max_cached_bytes`. Each tenant's are one aggregate, named after it."""

    def __init__(self, log: Log, max_cached_bytes: int) -> None:
        self._log = log
        self._cache = AggregateCache(log.groups, weigh=lambda groups: groups.weight, max_weight=max_cached_bytes)

    async def get(self, tenant: str) -> Groups:
        """Return a tenant's groups, of which there may be none."""
        try:
            return await self._cache.get(tenant, tenant)
        except NotFound:
            return Groups()

    async def change(self, caller: Caller, decide: Callable[[Groups], Fact]) -> Groups:
        """Append what `decide` says to the groups of the caller's tenant, and return them after that."""
        tenant = caller.tenant
        groups = await self.get(tenant)
        if not groups.last_id:
            # The tenant's first group makes the aggregate, unless another request is quicker.
            with suppress(Conflict):
                created = await self._log.groups.create(tenant, tenant, caller.origin, decide(Groups()))
                return created.state
        return await self._cache.execute(tenant, tenant, caller.origin, decide)
