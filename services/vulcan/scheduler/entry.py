"""One item of unfinished work on the board, and the tickets that stand for it in the board's heaps."""

from dataclasses import dataclass
from typing import NamedTuple

from vulcan_events.log.dispatch import Name
from vulcan_events.node import Needs
from vulcan_events.work import Work
from vulcan_events.workload import Submitted


@dataclass(slots=True)
class Entry:
    """A workload, sandbox or service, with what the scheduler knows of it."""

    work: Work
    # The sequence of its latest event. It is 0 for a reservation, which has no event yet.
    sequence: int
    # The sequence of the event that queued it. A replay from there finds it again.
    queued_at: int
    # A small workload's submission is cached here until it is claimed, to go along with the offer.
    submitted: Submitted | None = None
    # The node that has claimed it or been offered it, and the needs that were added to that node's load.
    node_id: str = ""
    counted: Needs | None = None
    # This number changes whenever the entry moves on the board, which makes its earlier tickets stale.
    filing: int = 0
    # The Unix time of its latest event.
    since: float = 0

    @property
    def name(self) -> Name:
        return Name.of(self.work)

    @property
    def is_reservation(self) -> bool:
        """Whether this only reserves room in a quota, for a sandbox that has not been recorded yet."""
        return self.sequence == 0

    def ticket(self, rank: float) -> "Ticket":
        """Return an item for a heap, which stands for this entry until the entry next moves."""
        return Ticket(rank, self.queued_at, self.filing, self)


class Ticket(NamedTuple):
    """An entry's item in a heap. The lowest rank comes first, and among equals the oldest work.

    Taking an item out of the middle of a heap is slow. So a ticket stays when its entry moves, and is dropped as stale
    when it reaches the top.
    """

    rank: float
    queued_at: int
    filing: int
    entry: Entry

    @property
    def is_stale(self) -> bool:
        return self.filing != self.entry.filing
