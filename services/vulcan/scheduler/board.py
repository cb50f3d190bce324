"""The scheduler's picture of unfinished work. It is folded from the log, and does no I/O."""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from vulcan_events.node import Needs, Node
from vulcan_events.workload import Submitted, Workload

Key = tuple[str, str]

# An offer that no claim follows was lost or declined.
OFFER_TIMEOUT_S = 1.0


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

    @property
    def key(self) -> Key:
        return self.workload.tenant, self.workload.id


class Board:
    def __init__(self) -> None:
        self.entries: dict[Key, Entry] = {}
        self.on_node: dict[str, dict[Key, Entry]] = defaultdict(dict)
        # A queue for each kind of need, so that work which no node can take blocks nothing.
        self._waiting: dict[Needs, OrderedDict[Key, Entry]] = defaultdict(OrderedDict)
        self._offered_at: dict[Key, float] = {}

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
        else:
            self._waiting[workload.needs][entry.key] = entry

    def offers(self, nodes: Iterable[Node], now: float) -> Iterator[Entry]:
        """Assign waiting work, oldest first, each to the node with the most room."""
        for key, offered_at in list(self._offered_at.items()):
            if now - offered_at > OFFER_TIMEOUT_S:
                self.place(self.entries[key])
        nodes = list(nodes)
        while match := self._oldest_that_fits(nodes):
            entry, node = match
            self._unfile(entry)
            self._assign(entry, node.id)
            self._offered_at[entry.key] = now
            yield entry

    def replay_after(self, applied: int) -> int:
        """A sequence from which a fold of the log gives this board again."""
        return next((entry.queued_at - 1 for entry in self.entries.values()), applied)

    def _oldest_that_fits(self, nodes: list[Node]) -> tuple[Entry, Node] | None:
        free = sorted((node for node in nodes if self._room(node) > 0), key=self._room, reverse=True)
        matches = [
            (next(iter(queue.values())), node)
            for needs, queue in self._waiting.items()
            if (node := next((node for node in free if node.meets(needs)), None))
        ]
        return min(matches, key=lambda match: match[0].queued_at, default=None)

    def _room(self, node: Node) -> int:
        return node.slots - len(self.on_node.get(node.id, ()))

    def _assign(self, entry: Entry, node_id: str) -> None:
        entry.node_id = node_id
        self.on_node[node_id][entry.key] = entry

    def _unfile(self, entry: Entry) -> None:
        queue = self._waiting[entry.workload.needs]
        queue.pop(entry.key, None)
        if not queue:
            del self._waiting[entry.workload.needs]
        self._offered_at.pop(entry.key, None)
        if entry.node_id:
            del self.on_node[entry.node_id][entry.key]
            if not self.on_node[entry.node_id]:
                del self.on_node[entry.node_id]
            entry.node_id = ""
