"""The work that waits for a node, in each tenant's order of urgency.

A tenant's work is grouped by what it needs, so that work which no node can take blocks nothing else. Each group is a
heap, in which higher priority goes first, and then age.

A tenant can make very many groups. So only its first few are looked at, in the order in which they were formed. The
board sends a group that cannot start soon to the back, and the others get their turn.
"""

import heapq
from collections import OrderedDict
from collections.abc import Collection

from vulcan.scheduler.entry import Entry, Ticket
from vulcan_events.node import Needs

_GROUPS_LOOKED_AT = 32


class Queues:
    """Every tenant's waiting work. An entry leaves its queue by moving on the board, which makes its ticket stale."""

    def __init__(self) -> None:
        self._groups_by_tenant: dict[str, OrderedDict[Needs, list[Ticket]]] = {}

    def tenants(self) -> Collection[str]:
        """Return the tenants that may have waiting work. `heads` drops a tenant that turns out to have none."""
        return self._groups_by_tenant.keys()

    def groups(self) -> list[tuple[str, Needs]]:
        """Return the tenant and the needs of every group."""
        return [(tenant, needs) for tenant, groups in self._groups_by_tenant.items() for needs in groups]

    def entries_in(self, tenant: str, needs: Needs) -> list[Entry]:
        """Return the work in one group, in no particular order."""
        groups = self._groups_by_tenant.get(tenant)
        if groups is None:
            return []
        return [ticket.entry for ticket in groups.get(needs, []) if not ticket.is_stale]

    def add(self, entry: Entry) -> None:
        groups = self._groups_by_tenant.setdefault(entry.work.tenant, OrderedDict())
        heap = groups.setdefault(entry.work.needs, [])
        heapq.heappush(heap, entry.ticket(rank=-entry.work.priority))

    def send_to_back(self, tenant: str, needs: Needs) -> None:
        """Put a group behind the tenant's other groups."""
        self._groups_by_tenant[tenant].move_to_end(needs)

    def heads(self, tenant: str) -> list[Entry]:
        """Return the most urgent work of each of the tenant's first groups, the most urgent first.

        This also drops the stale tickets and the empty groups that it meets on the way.
        """
        groups = self._groups_by_tenant[tenant]
        heads: list[Ticket] = []
        emptied: list[Needs] = []
        for needs, heap in groups.items():
            while heap and heap[0].is_stale:
                heapq.heappop(heap)
            if heap:
                heads.append(heap[0])
            else:
                emptied.append(needs)
            if len(heads) == _GROUPS_LOOKED_AT:
                break
        for needs in emptied:
            del groups[needs]
        if not groups:
            del self._groups_by_tenant[tenant]
        return [ticket.entry for ticket in sorted(heads)]
