"""The scheduler's picture of unfinished work, and its choice of what runs next. The board does no I/O.

The scheduler folds the log into an `Entry` for each item of work, and calls `place` whenever one changes. The board
files the entry by its state:

- Work that is ready waits in its tenant's `Queues`.
- Work whose time has not come has a timer, which puts it in the queue.
- Work that a node has claimed, or been offered, is `on_node`, and counts in the `Loads`. An offer also has a timer,
  which puts the work back in the queue unless a claim comes first.
- A remote job is never offered, since remote workers fetch their own. It is `leased` while a worker has it.

`offers` then matches waiting work to nodes. A free slot goes to the tenant with the fewest workloads running, and among
equals to the one that was served longest ago. Within a tenant, higher priority goes first, and then age.

Small workloads must not starve a large one. So a workload that will fit once other workloads have ended is not
overtaken: it reserves its node, or stops its tenant's other workloads if it is the quota that it waits for. Work that
waits for sandboxes or services to end may wait for days, and so blocks nothing.
"""

import heapq
import itertools
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator

from vulcan.scheduler.entry import Entry, Ticket
from vulcan.scheduler.loads import Loads
from vulcan.scheduler.queues import Queues
from vulcan_events.log.dispatch import Name
from vulcan_events.node import IDLE, Needs, Node, long_lived, total
from vulcan_events.quota import Quota
from vulcan_events.work import Work
from vulcan_events.workload import Workload

# An offer that no claim follows in this time was lost or declined.
OFFER_TIMEOUT_S = 1.0
# A sandbox that is not recorded in this time gives up its room in the quota.
_RESERVATION_S = 5


class Board:
    """All unfinished work, and where each item of it stands. Every `now` is a Unix time."""

    def __init__(self, quota_of: Callable[[str], Quota] = lambda _: Quota()) -> None:
        self._quota_of = quota_of
        # The entries are in the order in which they came on the board.
        self.entries: OrderedDict[Name, Entry] = OrderedDict()
        self.on_node: dict[str, dict[Name, Entry]] = defaultdict(dict)
        # What remote workers have takes no node's room and no tenant's quota.
        self.leased: dict[Name, Entry] = {}
        self._queues = Queues()
        self._loads = Loads()
        # This is a heap, ranked by the time at which each timer fires.
        self._timers: list[Ticket] = []
        self._filings = itertools.count(1)
        # The filing number of each tenant's latest offer. Those numbers only grow, so they tell who was served last.
        self._last_served: dict[str, int] = {}

    def place(self, entry: Entry) -> None:
        """File an entry by its work's state, whether it is new or has changed. Finished work leaves the board."""
        work = entry.work
        name = entry.name
        # The entry under this name may be another one: the reservation that this work replaces.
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
            self._set_timer(entry, work.not_before.timestamp())
        else:
            self._queues.add(entry)

    def reserve(self, work: Work, applied: int, now: float) -> str:
        """Count work that a node is about to record, and return "", or return the limit of the quota that forbids it.

        `applied` is the sequence up to which the board has the log, so the work's first event will come after it.
        """
        if limit := self._limit_in_the_way(work.tenant, work.needs):
            return limit
        reservation = Entry(work, sequence=0, queued_at=applied + 1)
        self.place(reservation)
        self._set_timer(reservation, now + _RESERVATION_S)
        return ""

    def offers(self, nodes: Iterable[Node], now: float) -> Iterator[Entry]:
        """Give waiting work to these nodes for as long as any fits, and yield each entry with its `node_id` set."""
        self._fire_timers(now)
        nodes = list(nodes)
        while match := self._next_match(nodes):
            entry, node = match
            self._unfile(entry)
            self._assign(entry, node.id)
            self._last_served[entry.work.tenant] = entry.filing
            self._set_timer(entry, now + OFFER_TIMEOUT_S)
            yield entry

    # Questions about waiting work

    def depth(self) -> int:
        """Return how many items of work wait for a node."""
        on_nodes = sum(len(entries) for entries in self.on_node.values())
        return len(self.entries) - len(self.leased) - on_nodes

    def waiting_needs(self) -> list[tuple[str, Needs]]:
        """Return each tenant with each kind of need that its waiting work has."""
        return self._queues.groups()

    def waiting_with(self, tenant: str, needs: Needs) -> list[Entry]:
        """Return the tenant's waiting work that has these needs."""
        return self._queues.entries_in(tenant, needs)

    def waits_for(self, entry: Entry, nodes: list[Node]) -> str:
        """Return what keeps waiting work from starting on these nodes, in words."""
        if entry.node_id:
            return f"the node {entry.node_id}, which has been offered it"
        tenant = entry.work.tenant
        needs = entry.work.needs
        able = [node for node in nodes if node.meets(needs)]
        if not able:
            return f"a node that can run it: none that is up offers {needs.runtime} on {needs.isolation} as it needs"
        if limit := self._limit_in_the_way(tenant, needs):
            return f"room in its tenant's quota of {limit}"
        if all(self._loads.shortage(node, tenant, needs) for node in able):
            return f"room on a node: on {able[0].id}, {self._loads.shortage(able[0], tenant, needs)}"
        return "its turn, behind other work"

    # Choosing what runs next

    def _next_match(self, nodes: list[Node]) -> tuple[Entry, Node] | None:
        """Return the work whose turn it is and the node for it, or None if nothing can start."""
        # The ids of the nodes that are reserved for a workload which was looked at earlier in this search.
        reserved: set[str] = set()
        has_free_slot = any(self._loads.free_slots(node, "workload") > 0 for node in nodes)
        for tenant in sorted(self._queues.tenants(), key=self._turn_of):
            if match := self._next_match_of(tenant, nodes, reserved, workloads_may_start=has_free_slot):
                return match
        return None

    def _turn_of(self, tenant: str) -> tuple[int, int]:
        running_workloads = self._loads.of_tenant(tenant).get("workload", IDLE).running
        return running_workloads, self._last_served.get(tenant, 0)

    def _next_match_of(
        self, tenant: str, nodes: list[Node], reserved: set[str], *, workloads_may_start: bool
    ) -> tuple[Entry, Node] | None:
        """Return the tenant's most urgent work that can start and the node for it, or None if there is none."""
        heads = self._queues.heads(tenant)
        if not heads:
            self._forget_if_idle(tenant)
        for entry in heads:
            needs = entry.work.needs
            if needs.kind == "workload" and not workloads_may_start:
                continue
            able = [node for node in nodes if node.meets(needs)]
            if not self._limit_in_the_way(tenant, needs):
                if node := self._find_room(tenant, needs, able, reserved):
                    return entry, node
            elif able and self._will_fit_quota(tenant, needs):
                # The tenant's less urgent workloads must not take the room that this one waits for.
                workloads_may_start = False
            else:
                self._queues.send_to_back(tenant, needs)
        return None

    def _find_room(self, tenant: str, needs: Needs, able: list[Node], reserved: set[str]) -> Node | None:
        """Return the able node that has room for the work and the most free slots, or None if none has room.

        A workload that has to wait adds a node to `reserved`, if one will have room for it soon. Work with no such
        prospect goes to the back of its tenant's queues.
        """
        is_workload = needs.kind == "workload"
        candidates = sorted(able, key=lambda node: self._loads.free_slots(node, needs.kind), reverse=True)
        if is_workload:
            candidates = [node for node in candidates if node.id not in reserved]
        for node in candidates:
            if not self._loads.shortage(node, tenant, needs):
                return node

        if is_workload:
            for node in candidates:
                if self._loads.will_have_room(node, needs):
                    reserved.add(node.id)
                    return None
        # Work that stands behind another's reservation keeps its place, since its turn on that node may be next.
        is_behind_a_reservation = len(candidates) < len(able)
        if not is_behind_a_reservation:
            self._queues.send_to_back(tenant, needs)
        return None

    def _limit_in_the_way(self, tenant: str, needs: Needs) -> str:
        """Return the limit of the tenant's quota that this work would exceed now, in words, or "" if there is none."""
        use = total(self._loads.of_tenant(tenant))
        return self._quota_of(tenant).exceeded_by(use.plus(needs))

    def _will_fit_quota(self, tenant: str, needs: Needs) -> bool:
        """Return whether this is a workload that fits in the quota once the tenant's other workloads have ended."""
        if needs.kind != "workload":
            return False
        long_lived_use = total(long_lived(self._loads.of_tenant(tenant)))
        return not self._quota_of(tenant).exceeded_by(long_lived_use.plus(needs))

    # Moving entries

    def _set_timer(self, entry: Entry, fires_at: float) -> None:
        heapq.heappush(self._timers, entry.ticket(rank=fires_at))

    def _fire_timers(self, now: float) -> None:
        """Queue the work whose time has come or whose offer has lapsed, and drop the reservations that have lapsed."""
        while self._timers and self._timers[0].rank <= now:
            ticket = heapq.heappop(self._timers)
            if ticket.is_stale:
                continue
            entry = ticket.entry
            self._unfile(entry)
            if entry.work.ready:
                self._queues.add(entry)
            else:
                del self.entries[entry.name]

    def _assign(self, entry: Entry, node_id: str) -> None:
        entry.node_id = node_id
        # The needs are remembered, because an update may change a service's while it is on the node.
        entry.counted = entry.work.needs
        self.on_node[node_id][entry.name] = entry
        self._loads.add(entry.work.tenant, node_id, entry.counted)

    def _unfile(self, entry: Entry) -> None:
        """Take an entry out of its queue, off its timer and off its node."""
        entry.filing = next(self._filings)
        if not entry.node_id:
            return
        on_its_node = self.on_node[entry.node_id]
        del on_its_node[entry.name]
        if not on_its_node:
            del self.on_node[entry.node_id]
        assert entry.counted
        self._loads.remove(entry.work.tenant, entry.node_id, entry.counted)
        entry.node_id = ""

    def _forget_if_idle(self, tenant: str) -> None:
        if tenant not in self._queues.tenants() and not self._loads.of_tenant(tenant):
            self._last_served.pop(tenant, None)
