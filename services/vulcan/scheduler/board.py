"""The scheduler's picture of unfinished work. It is folded from the log, and does no I/O.

A free slot goes to the tenant with the least running, and among equals to the one served longest ago.
Within a tenant, higher priority goes first, then age. Work that must wait for room keeps a node to
itself meanwhile, so that smaller work cannot starve it; likewise its tenant's quota.
"""

import heapq
import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from vulcan_events.node import Needs, Node
from vulcan_events.quota import Quota, Use
from vulcan_events.workload import Submitted, Workload

Key = tuple[str, str]

# An offer that no claim follows was lost or declined.
OFFER_TIMEOUT_S = 1.0
_IDLE = Use()


@dataclass(slots=True)
class Entry:
    workload: Workload
    # Of its latest event.
    sequence: int
    # Of the event that queued it: a replay from there finds it again.
    queued_at: int
    submitted: Submitted | None = None
    # The node that has claimed it or been offered it.
    node_id: str = ""
    # Changes whenever it is filed anew. A heap's item with another number is stale.
    filing: int = 0
    # When its latest event was written.
    since: float = 0

    @property
    def key(self) -> Key:
        return self.workload.tenant, self.workload.id


_Item = tuple[float, int, int, Entry]


class Board:
    def __init__(self, quota_of: Callable[[str], Quota] = lambda _: Quota()) -> None:
        self._quota_of = quota_of
        self.entries: OrderedDict[Key, Entry] = OrderedDict()
        self.on_node: dict[str, dict[Key, Entry]] = defaultdict(dict)
        # By tenant, a heap for each kind of need, so that work which no node can take blocks nothing.
        self._waiting: dict[str, dict[Needs, list[_Item]]] = {}
        # Work with a time that has yet to come, and offers that will lapse.
        self._timed: list[_Item] = []
        self._use: dict[str, Use] = {}
        self._served: dict[str, int] = {}
        self._numbers = itertools.count(1)

    def place(self, entry: Entry) -> None:
        """File an entry by its workload's state, whether it is new or has changed."""
        self._unfile(entry)
        workload = entry.workload
        if workload.finished:
            self.entries.pop(entry.key, None)
            return
        self.entries[entry.key] = entry
        if workload.claimed:
            entry.submitted = None
            self._assign(entry, workload.node_id)
        elif workload.not_before:
            heapq.heappush(self._timed, (workload.not_before.timestamp(), entry.queued_at, entry.filing, entry))
        else:
            self._enqueue(entry)

    def offers(self, nodes: Iterable[Node], now: float) -> Iterator[Entry]:
        """Assign waiting work, each to the node with the most free slots."""
        while self._timed and self._timed[0][0] <= now:
            *_, filing, entry = heapq.heappop(self._timed)
            if filing == entry.filing:
                self._unfile(entry)
                self._enqueue(entry)
        nodes = list(nodes)
        while any(map(self._free_slots, nodes)) and (match := self._next(nodes)):
            entry, node = match
            self._unfile(entry)
            self._assign(entry, node.id)
            self._served[entry.workload.tenant] = entry.filing
            heapq.heappush(self._timed, (now + OFFER_TIMEOUT_S, entry.queued_at, entry.filing, entry))
            yield entry

    def depth(self) -> int:
        """How much waits for a node."""
        return len(self.entries) - sum(use.running for use in self._use.values())

    def replay_after(self, applied: int) -> int:
        """A sequence from which a fold of the log gives this board again."""
        return next((entry.queued_at - 1 for entry in self.entries.values()), applied)

    def _next(self, nodes: list[Node]) -> tuple[Entry, Node] | None:
        open_nodes = sorted(nodes, key=self._free_slots, reverse=True)
        for tenant in sorted(
            self._waiting, key=lambda name: (self._use.get(name, _IDLE).running, self._served.get(name, 0))
        ):
            quota, use = self._quota_of(tenant), self._use.get(tenant, _IDLE)
            for *_, entry in self._heads(tenant):
                needs = entry.workload.needs
                able = [node for node in open_nodes if node.meets(needs)]
                if not able or quota.exceeded_by(_IDLE.plus(needs)):
                    continue
                if quota.exceeded_by(use.plus(needs)):
                    break
                for node in able:
                    if node.has_room(needs, [each.workload.needs for each in self.on_node.get(node.id, {}).values()]):
                        return entry, node
                open_nodes.remove(able[0])
        return None

    def _heads(self, tenant: str) -> list[_Item]:
        heaps = self._waiting[tenant]
        for needs, heap in list(heaps.items()):
            while heap and heap[0][2] != heap[0][3].filing:
                heapq.heappop(heap)
            if not heap:
                del heaps[needs]
        if not heaps:
            del self._waiting[tenant]
            self._served.pop(tenant, None)
        return sorted(heap[0] for heap in heaps.values())

    def _enqueue(self, entry: Entry) -> None:
        heap = self._waiting.setdefault(entry.workload.tenant, {}).setdefault(entry.workload.needs, [])
        heapq.heappush(heap, (-entry.workload.priority, entry.queued_at, entry.filing, entry))

    def _free_slots(self, node: Node) -> int:
        return max(0, node.slots - len(self.on_node.get(node.id, ())))

    def _assign(self, entry: Entry, node_id: str) -> None:
        entry.node_id = node_id
        self.on_node[node_id][entry.key] = entry
        self._count(entry, 1)

    def _unfile(self, entry: Entry) -> None:
        entry.filing = next(self._numbers)
        if entry.node_id:
            del self.on_node[entry.node_id][entry.key]
            if not self.on_node[entry.node_id]:
                del self.on_node[entry.node_id]
            self._count(entry, -1)
            entry.node_id = ""

    def _count(self, entry: Entry, sign: int) -> None:
        tenant = entry.workload.tenant
        use = self._use.pop(tenant, _IDLE).plus(entry.workload.needs, sign)
        if use.running:
            self._use[tenant] = use
