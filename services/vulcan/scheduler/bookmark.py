"""Where a new scheduler starts, so that it need not replay the log from the oldest service on."""

import itertools
from collections.abc import Iterable

from msgspec import Struct

from vulcan.scheduler.board import Board
from vulcan_events.log.dispatch import Name

BOOKMARK = "scheduler"

_MAX_NAMED = 2000
# Replaying this many events takes about as long as loading a few aggregates.
_NEAR = 1000


class Bookmark(Struct, frozen=True):
    """Loading what is named and then replaying the log gives the board again."""

    replay_after: int = 0
    # Each with the sequence that queued it.
    named: tuple[tuple[Name, int], ...] = ()
    # The workflows that are being run, by tenant and id.
    conducted: tuple[tuple[str, int], ...] = ()

    def is_past(self, head: int) -> bool:
        """Whether it refers to events that the log does not have, and so is of a log that was since cut short."""
        return self.replay_after > head or any(queued_at > head for _, queued_at in self.named)

    @classmethod
    def of(cls, board: Board, applied: int, conducted: Iterable[tuple[str, int]] = ()) -> "Bookmark":
        oldest = list(itertools.islice(board.entries.values(), _MAX_NAMED + 1))
        named = list(itertools.takewhile(lambda entry: entry.queued_at < applied - _NEAR, oldest[:_MAX_NAMED]))
        replay_after = oldest[len(named)].queued_at - 1 if oldest[len(named) :] else applied
        return cls(replay_after, tuple((entry.name, entry.queued_at) for entry in named), tuple(conducted))
