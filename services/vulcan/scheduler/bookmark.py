"""Where a new scheduler starts, so that it need not replay the log from the oldest unfinished work on.

That work may be a service that has run for months. So the bookmark names the old work, which a new scheduler loads one
by one, and gives the sequence from which a replay finds all the rest.
"""

from collections.abc import Iterable

from msgspec import Struct

from vulcan.scheduler.board import Board
from vulcan_events.log.dispatch import Name

BOOKMARK = "scheduler"

_MAX_NAMED = 2000
# Work that was queued within this many events is left to the replay, which takes about as long as a few loads.
_RECENT_EVENTS = 1000


class Bookmark(Struct, frozen=True):
    """What it takes to build the board again: load the work that is named, and then replay the log."""

    replay_after: int = 0
    # The old work, each item with the sequence that queued it.
    named: tuple[tuple[Name, int], ...] = ()
    # The workflows that are being run, by tenant and id.
    conducted: tuple[tuple[str, int], ...] = ()

    @classmethod
    def of(cls, board: Board, applied: int, conducted: Iterable[tuple[str, int]] = ()) -> "Bookmark":
        """Return the bookmark of a board that has the log up to the sequence `applied`."""
        named: list[tuple[Name, int]] = []
        replay_after = applied
        for entry in board.entries.values():
            is_recent = entry.queued_at >= applied - _RECENT_EVENTS
            if is_recent or len(named) == _MAX_NAMED:
                # The entries are in order of age, so a replay from this one finds those after it too.
                replay_after = entry.queued_at - 1
                break
            named.append((entry.name, entry.queued_at))
        return cls(replay_after, tuple(named), tuple(conducted))

    def is_past(self, head: int) -> bool:
        """Return whether it refers to events after the log's last, which means that the log has been cut short."""
        return self.replay_after > head or any(queued_at > head for _, queued_at in self.named)
