"""Running totals of the work that nodes have claimed or been offered, and the room that this leaves on each node."""

from collections.abc import Hashable
from typing import TypeVar

from vulcan_events.node import IDLE, Load, Needs, Node, Shortage, Use, WorkKind, long_lived, total

Owner = TypeVar("Owner", bound=Hashable)


class Loads:
    """The load of each tenant, of each node, and of each tenant on each node. A load of nothing is not stored."""

    def __init__(self) -> None:
        self._of_tenant: dict[str, dict[WorkKind, Use]] = {}
        self._of_node: dict[str, dict[WorkKind, Use]] = {}
        self._of_tenant_on_node: dict[tuple[str, str], dict[WorkKind, Use]] = {}

    def add(self, tenant: str, node_id: str, needs: Needs) -> None:
        self._count(tenant, node_id, needs, times=1)

    def remove(self, tenant: str, node_id: str, needs: Needs) -> None:
        self._count(tenant, node_id, needs, times=-1)

    def of_tenant(self, tenant: str) -> Load:
        """Return the tenant's load on all nodes together. It is empty if the tenant has nothing running."""
        return self._of_tenant.get(tenant, {})

    def free_slots(self, node: Node, kind: WorkKind) -> int:
        running = self._of_node.get(node.id, {}).get(kind, IDLE).running
        return node.capacity(kind).running - running

    def shortage(self, node: Node, tenant: str, needs: Needs) -> Shortage | None:
        """Return what the node lacks for more of a tenant's work, or None if it has room."""
        load = self._of_node.get(node.id, {})
        of_tenant = self._of_tenant_on_node.get((tenant, node.id), {})
        return node.shortage(needs, load, of_tenant)

    def will_have_room(self, node: Node, needs: Needs) -> bool:
        """Return whether a workload fits on the node once the node's other workloads have ended."""
        return node.has_room(needs, long_lived(self._of_node.get(node.id, {})), of_tenant={})

    def _count(self, tenant: str, node_id: str, needs: Needs, times: int) -> None:
        _count_for(self._of_tenant, tenant, needs, times)
        _count_for(self._of_node, node_id, needs, times)
        _count_for(self._of_tenant_on_node, (tenant, node_id), needs, times)


def _count_for(loads: dict[Owner, dict[WorkKind, Use]], owner: Owner, needs: Needs, times: int) -> None:
    load = loads.setdefault(owner, {})
    load[needs.kind] = load.get(needs.kind, IDLE).plus(needs, times)
    if not total(load).running:
        del loads[owner]
