"""The scheduler's picture of unfinished work. It is folded from the log, and does no I/O.

A free slot goes to the tenant with the fewest workloads running, and among equals to the one served longest
ago. Within a tenant, higher priority goes first, then age. A workload that must wait for room, on a node or in
its tenant's quota, is not overtaken there, unless it is sandboxes and services that it waits for.

A tenant's work is grouped by what it needs, and a tenant can make very many groups. So only its first few are looked
at, in the order in which they were formed. One that cannot start soon goes to the back, and the others get their turn.
"""

import heapq
import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass

from vulcan_events.log.dispatch import Name
from vulcan_events.node import IDLE, Needs, Node, Use, WorkKind, lasting, total
from vulcan_events.quota import Quota
from vulcan_events.work import Work
from vulcan_events.workload import Submitted, Workload

# An offer that no claim follows was lost or declined.
OFFER_TIMEOUT_S = 1.0
_RESERVATION_S = 5
_GROUPS_LOOKED_AT = 32


@dataclass(slots=True)
class Entry:
    work: Work
    # Of its latest event. 0 for a reservation, which has none yet.
    sequence: int
    # Of the event that queued it: a replay from there finds it again.
    queued_at: int
    submitted: Submitted | None = None
    # The node that has claimed it or been offered it, and what it counts for there.
    node_id: str = ""
    counted: Needs | None = None
    # Changes whenever it is filed anew. A heap's item with another number is stale.
    filing: int = 0
    # When its latest event was written.
    since: float = 0

    @property
    def name(self) -> Name:
        return Name.of(self.work)


_Item = tuple[float, int, int, Entry]


def _is_stale(item: _Item) -> bool:
    *_, filing, entry = item
    return filing != entry.filing


class _Loads(dict[Hashable, dict[WorkKind, Use]]):
    def __missing__(self, _: Hashable) -> dict[WorkKind, Use]:
        return {}

    def count(self, name: Hashable, needs: Needs, sign: int) -> None:
        load = self.pop(name, {})
        load[needs.kind] = load.get(needs.kind, IDLE).plus(needs, sign)
        if total(load).running:
            self[name] = load

    def workloads(self, name: str) -> int:
        return self[name].get("workload", IDLE).running


class Board:
    def __init__(self, quota_of: Callable[[str], Quota] = lambda _: Quota()) -> None:
        self._quota_of = quota_of
        self.entries: OrderedDict[Name, Entry] = OrderedDict()
        self.on_node: dict[str, dict[Name, Entry]] = defaultdict(dict)
        # What remote workers hold, which takes no node's room and no tenant's quota.
        self.leased: dict[Name, Entry] = {}
        # By tenant, a heap for each kind of need, so that work which no node can take blocks nothing.
        self._waiting: dict[str, OrderedDict[Needs, list[_Item]]] = {}
        # Work with a time that has yet to come, and offers and reservations that will lapse.
        self._timed: list[_Item] = []
        self._of_tenant, self._of_node, self._of_tenant_on_node = _Loads(), _Loads(), _Loads()
        self._served: dict[str, int] = {}
        self._numbers = itertools.count(1)

    def place(self, entry: Entry) -> None:
        """File an entry by its work's state, whether it is new or has changed."""
        work, name = entry.work, entry.name
        self._unfile(self.entries.get(name, entry))
        self.leased.pop(name, None)
        if work.finished:
            self.entries.pop(name, None)
            self._forget_if_idle(work.tenant)
            return
        self.entries[name] = entry
        if isinstance(work, Workload) and work.is_remote:
            entry.submitted = None
            if work.claimed:
                self.leased[name] = entry
        elif work.claimed:
            entry.submitted = None
            self._assign(entry, work.node_id)
        elif work.not_before:
            self._wake_at(work.not_before.timestamp(), entry)
        else:
            self._enqueue(entry)

    def reserve(self, work: Work, applied: int, now: float) -> str:
        """Count work that a node is about to record. Returns the quota that forbids it, or ""."""
        if limit := self._quota_of(work.tenant).exceeded_by(total(self._of_tenant[work.tenant]).plus(work.needs)):
            return limit
        self.place(entry := Entry(work, 0, applied + 1))
        self._wake_at(now + _RESERVATION_S, entry)
        return ""

    def offers(self, nodes: Iterable[Node], now: float) -> Iterator[Entry]:
        """Assign waiting work, each to the node with the most free slots."""
        while self._timed and self._timed[0][0] <= now:
            *_, filing, entry = heapq.heappop(self._timed)
            if filing == entry.filing:
                self._unfile(entry)
                self._enqueue(entry) if entry.work.ready else self.entries.pop(entry.name)
        nodes = list(nodes)
        while match := self._next(nodes):
            entry, node = match
            self._unfile(entry)
            self._assign(entry, node.id)
            self._served[entry.work.tenant] = entry.filing
            self._wake_at(now + OFFER_TIMEOUT_S, entry)
            yield entry

    def depth(self) -> int:
        """How much waits for a node."""
        return len(self.entries) - len(self.leased) - sum(map(len, self.on_node.values()))

    def waiting_needs(self) -> list[tuple[str, Needs]]:
        """Return each tenant with each kind of need that its waiting work has."""
        return [(tenant, needs) for tenant, heaps in self._waiting.items() for needs in heaps]

    def waiting_with(self, tenant: str, needs: Needs) -> list[Entry]:
        heap = self._waiting.get(tenant, OrderedDict()).get(needs, [])
        return [item[-1] for item in heap if not _is_stale(item)]

    def waits_for(self, entry: Entry, nodes: list[Node]) -> str:
        """Return what keeps waiting work from starting on these nodes, in words."""
        tenant, needs = entry.work.tenant, entry.work.needs
        if entry.node_id:
            return f"the node {entry.node_id}, which has been offered it"
        able = [node for node in nodes if node.meets(needs)]
        if not able:
            return f"a node that can run it: none that is up offers {needs.runtime} on {needs.isolation} as it needs"
        if limit := self._quota_of(tenant).exceeded_by(total(self._of_tenant[tenant]).plus(needs)):
            return f"room in its tenant's quota of {limit}"
        if all(self._shortage(node, tenant, needs) for node in able):
            return f"room on a node: on {able[0].id}, {self._shortage(able[0], tenant, needs)}"
        return "its turn, behind other work"

    def _next(self, nodes: list[Node]) -> tuple[Entry, Node] | None:
        # The nodes that a waiting workload keeps to itself.
        reserved: set[str] = set()
        has_free_slot = any(self._free_slots(node, "workload") > 0 for node in nodes)
        for tenant in sorted(self._waiting, key=self._turn_of):
            if match := self._next_of(tenant, nodes, reserved, has_free_slot=has_free_slot):
                return match
        return None

    def _turn_of(self, tenant: str) -> tuple[int, int]:
        return self._of_tenant.workloads(tenant), self._served.get(tenant, 0)

    def _next_of(
        self, tenant: str, nodes: list[Node], reserved: set[str], *, has_free_slot: bool
    ) -> tuple[Entry, Node] | None:
        quota, load, at_quota = self._quota_of(tenant), self._of_tenant[tenant], False
        for *_, entry in self._heads(tenant):
            needs = entry.work.needs
            is_workload = needs.kind == "workload"
            if is_workload and (at_quota or not has_free_slot):
                continue
            able = [node for node in nodes if node.meets(needs)]
            if quota.exceeded_by(total(load).plus(needs)):
                if able and is_workload and not quota.exceeded_by(total(lasting(load)).plus(needs)):
                    at_quota = True
                else:
                    self._waiting[tenant].move_to_end(needs)
                continue
            able.sort(key=lambda node: self._free_slots(node, needs.kind), reverse=True)
            open_to_it = [node for node in able if not (is_workload and node.id in reserved)]
            if node := next((node for node in open_to_it if not self._shortage(node, tenant, needs)), None):
                return entry, node
            soon = next((node for node in open_to_it if is_workload and self._will_have_room(node, needs)), None)
            if soon:
                reserved.add(soon.id)
            elif len(open_to_it) == len(able):
                self._waiting[tenant].move_to_end(needs)
        return None

    def _shortage(self, node: Node, tenant: str, needs: Needs) -> str:
        return node.shortage(needs, self._of_node[node.id], self._of_tenant_on_node[tenant, node.id])

    def _will_have_room(self, node: Node, needs: Needs) -> bool:
        """Whether a workload fits once the node's other workloads have ended."""
        return node.has_room(needs, lasting(self._of_node[node.id]), {})

    def _heads(self, tenant: str) -> list[_Item]:
        """Return the most urgent work of each of the tenant's first groups, the most urgent first."""
        heaps, heads, emptied = self._waiting[tenant], list[_Item](), []
        for needs, heap in heaps.items():
            while heap and _is_stale(heap[0]):
                heapq.heappop(heap)
            if heap:
                heads.append(heap[0])
            else:
                emptied.append(needs)
            if len(heads) == _GROUPS_LOOKED_AT:
                break
        for needs in emptied:
            del heaps[needs]
        if not heaps:
            del self._waiting[tenant]
            self._forget_if_idle(tenant)
        return sorted(heads)

    def _forget_if_idle(self, tenant: str) -> None:
        if tenant not in self._waiting and tenant not in self._of_tenant:
            self._served.pop(tenant, None)

    def _enqueue(self, entry: Entry) -> None:
        heap = self._waiting.setdefault(entry.work.tenant, OrderedDict()).setdefault(entry.work.needs, [])
        heapq.heappush(heap, (-entry.work.priority, entry.queued_at, entry.filing, entry))

    def _wake_at(self, time: float, entry: Entry) -> None:
        heapq.heappush(self._timed, (time, entry.queued_at, entry.filing, entry))

    def _free_slots(self, node: Node, kind: WorkKind) -> int:
        return node.capacity(kind).running - self._of_node[node.id].get(kind, IDLE).running

    def _assign(self, entry: Entry, node_id: str) -> None:
        entry.node_id, entry.counted = node_id, entry.work.needs
        self.on_node[node_id][entry.name] = entry
        self._count(entry, 1)

    def _unfile(self, entry: Entry) -> None:
        entry.filing = next(self._numbers)
        if entry.node_id:
            del self.on_node[entry.node_id][entry.name]
            if not self.on_node[entry.node_id]:
                del self.on_node[entry.node_id]
            self._count(entry, -1)
            entry.node_id = ""

    def _count(self, entry: Entry, sign: int) -> None:
        assert entry.counted
        self._of_tenant.count(entry.work.tenant, entry.counted, sign)
        self._of_node.count(entry.node_id, entry.counted, sign)
        self._of_tenant_on_node.count((entry.work.tenant, entry.node_id), entry.counted, sign)
