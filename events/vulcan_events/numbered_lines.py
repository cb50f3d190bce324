"""Puts in order the output that a remote worker sends as numbered lines.

The lines may come through any API node, in any order, and more than once. Readers must get each line once, in order.

No API node remembers anything for this. Instead, each chunk of the job's output has two more fields:

- `ledger` says which numbers have been *shown*, that is, put into the `parts` of a chunk, where readers find them. It
  also says which numbers are *waiting*, because they came before their turn.
- `early` holds the lines that began to wait with this chunk. Readers do not look there.

So any API node can go on from the last chunk, and each step is one conditional append. When a gap is filled, the lines
that waited for it are read back from the earlier chunks and shown. A gap is given up when the job ends, or when too
much is waiting behind it.

This module works out the next chunk, and does no I/O. `log.numbered_output` reads and appends.
"""

import bisect
from collections.abc import Iterable
from datetime import datetime

from msgspec import Struct

from vulcan_events.content import Content, to_bytes
from vulcan_events.output import CHUNK_BYTES, Chunk, Part, StreamName

# A span is a run of line numbers, from its first number up to but not including its second. A tuple of spans is in
# ascending order, and no two of them touch.
Span = tuple[int, int]
_MAX_SPANS = 500
# This is bounded because waiting lines are read back into memory when their gap is filled.
MAX_WAITING_LINES = 100_000
_ENTRY_OVERHEAD_BYTES = 16
# A worker's numbers go up to this. What a completion adds to the lines is numbered above it, so that it takes no number
# from a line that is yet to come.
MAX_LINE_NUMBER = 2**53


class Entry(Struct, frozen=True, array_like=True, gc=False):
    """A line of output with the number that its worker gave it."""

    sequence: int
    stream: StreamName
    # This is at most CHUNK_BYTES long.
    data: Content

    @property
    def room_bytes(self) -> int:
        """The room that the line takes in a chunk."""
        return len(to_bytes(self.data)) + _ENTRY_OVERHEAD_BYTES


class Ledger(Struct, frozen=True):
    """The record of the lines that have come for one attempt."""

    shown: tuple[Span, ...] = ()
    waiting: tuple[Span, ...] = ()
    # The waiting lines are in the chunks after this sequence of the output stream.
    waiting_after: int = 0
    # How much of the limit on output each stream has used.
    size_bytes: dict[StreamName, int] = {}
    # Whether the text of any line was dropped for that limit.
    truncated: bool = False

    @property
    def due(self) -> int:
        """The number of the line whose turn is next. It is 1 at first, since workers count from 0 or from 1."""
        if not self.shown:
            return 1
        _, end = self.shown[-1]
        return end

    @property
    def numbered_count(self) -> int:
        """How many of its worker's numbers have been shown."""
        return sum(min(end, MAX_LINE_NUMBER + 1) - start for start, end in self.shown if start <= MAX_LINE_NUMBER)

    @property
    def has_unnumbered(self) -> bool:
        return self.due > MAX_LINE_NUMBER + 1

    @property
    def next_unnumbered(self) -> int:
        """The number for the next piece of output that has none of its worker's."""
        return max(self.due, MAX_LINE_NUMBER + 1)

    @property
    def is_crowded(self) -> bool:
        """Whether so much is waiting that no gap is waited for any longer."""
        return len(self.waiting) > _MAX_SPANS or sum(end - start for start, end in self.waiting) > MAX_WAITING_LINES

    def is_waiting(self, sequence: int) -> bool:
        return _contains(self.waiting, sequence)

    def is_new(self, sequence: int) -> bool:
        return not (_contains(self.shown, sequence) or _contains(self.waiting, sequence))

    def can_show_waiting(self, fresh: Iterable[Entry], *, final: bool) -> bool:
        """Return whether any waiting line can be shown, given these new lines in ascending order."""
        if not self.waiting:
            return False
        if final or self.is_crowded:
            return True
        due = self.due
        for entry in fresh:
            if entry.sequence == due:
                due += 1
        lowest_waiting, _ = self.waiting[0]
        return lowest_waiting <= due


class NumberedChunk(Chunk, frozen=True, kw_only=True):
    """A chunk of a remote job's output. To a reader it is an ordinary chunk."""

    ledger: Ledger = Ledger()
    early: tuple[Entry, ...] = ()


def next_chunk(
    last: NumberedChunk,
    last_sequence: int,
    waiting: list[Entry],
    fresh: list[Entry],
    limit_bytes: int,
    now: datetime,
    *,
    final: bool,
) -> NumberedChunk | None:
    """Return the chunk that follows `last`, or None if there is nothing to add. With `final`, no gap is waited for.

    `last_sequence` is the sequence of `last` in the output stream. `fresh` are lines that are new to the ledger.
    `waiting` are lines from earlier chunks, and are needed only if the ledger `can_show_waiting`. Of each, the caller
    gives the lowest ones, and no more of them than it takes to overfill a chunk.
    """
    builder = _ChunkBuilder(last.ledger, limit_bytes, skips_gaps=final or last.ledger.is_crowded)
    waiting_numbers = {entry.sequence for entry in waiting}
    for entry in sorted([*waiting, *fresh], key=lambda each: each.sequence):
        if not builder.add(entry, was_waiting=entry.sequence in waiting_numbers):
            break
    if builder.is_empty:
        return None
    return NumberedChunk(
        attempt=last.attempt,
        index=last.index + 1,
        time=now,
        parts=tuple(Part(entry.stream, entry.data) for entry in builder.shown if entry.data),
        ledger=builder.new_ledger(last_sequence),
        early=tuple(builder.early),
    )


class _ChunkBuilder:
    """The lines of one new chunk, which are added in ascending order."""

    def __init__(self, ledger: Ledger, limit_bytes: int, *, skips_gaps: bool) -> None:
        self.shown: list[Entry] = []
        self.early: list[Entry] = []
        self._ledger = ledger
        self._limit_bytes = limit_bytes
        self._skips_gaps = skips_gaps
        self._room_bytes = CHUNK_BYTES
        self._due = ledger.due
        self._size_bytes = dict(ledger.size_bytes)
        self._truncated = ledger.truncated
        # The highest number that was waiting and is now shown.
        self._released_through = -1

    @property
    def is_empty(self) -> bool:
        return not (self.shown or self.early)

    def add(self, entry: Entry, *, was_waiting: bool) -> bool:
        """Show the line if it is its turn, and otherwise let it wait. Return False if the chunk has no room for it."""
        is_its_turn = self._skips_gaps or entry.sequence <= self._due
        if was_waiting and not is_its_turn:
            # It goes on waiting in the chunk that already has it.
            return True

        size_bytes = len(to_bytes(entry.data))
        self._room_bytes -= size_bytes + _ENTRY_OVERHEAD_BYTES
        if self._room_bytes < 0 and not self.is_empty:
            return False

        if was_waiting:
            # It was counted against the limit when it came.
            self._released_through = max(self._released_through, entry.sequence)
        else:
            entry = self._count_against_limit(entry, size_bytes)

        if is_its_turn:
            self.shown.append(entry)
            self._due = max(self._due, entry.sequence + 1)
        else:
            self.early.append(entry)
        return True

    def new_ledger(self, last_sequence: int) -> Ledger:
        """Return the ledger after this chunk, which is to follow the chunk at `last_sequence`."""
        before = self._ledger
        # The waiting lines that this chunk shows are the lowest of them.
        still_waiting = _above(before.waiting, self._released_through)
        return Ledger(
            shown=_without_oldest_gaps(_with_entries(before.shown, self.shown)),
            waiting=_with_entries(still_waiting, self.early),
            waiting_after=before.waiting_after if before.waiting else last_sequence,
            size_bytes=self._size_bytes,
            truncated=self._truncated,
        )

    def _count_against_limit(self, entry: Entry, size_bytes: int) -> Entry:
        """Return the line, or past the limit on output an empty one, so that its number still counts as seen."""
        total_bytes = self._size_bytes.get(entry.stream, 0) + size_bytes
        self._size_bytes[entry.stream] = min(total_bytes, self._limit_bytes)
        if total_bytes <= self._limit_bytes:
            return entry
        self._truncated = True
        return Entry(entry.sequence, entry.stream, "")


def _contains(spans: tuple[Span, ...], number: int) -> bool:
    starting_at_or_below = bisect.bisect_left(spans, (number + 1, 0))
    if starting_at_or_below == 0:
        return False
    _, end = spans[starting_at_or_below - 1]
    return number < end


def _above(spans: tuple[Span, ...], number: int) -> tuple[Span, ...]:
    """Return the spans without the numbers up to and including this one."""
    lowest = number + 1
    return tuple((max(start, lowest), end) for start, end in spans if end > lowest)


def _with_entries(spans: tuple[Span, ...], entries: list[Entry]) -> tuple[Span, ...]:
    """Return the spans with the numbers of these lines added."""
    added = [(entry.sequence, entry.sequence + 1) for entry in entries]
    merged: list[Span] = []
    for start, end in sorted([*spans, *added]):
        if merged and start <= merged[-1][1]:
            last_start, last_end = merged[-1]
            merged[-1] = (last_start, max(end, last_end))
        else:
            merged.append((start, end))
    return tuple(merged)


def _without_oldest_gaps(spans: tuple[Span, ...]) -> tuple[Span, ...]:
    """Join the oldest spans into one if there are too many. A gap that old will not be filled."""
    excess = len(spans) - _MAX_SPANS
    if excess <= 0:
        return spans
    start, _ = spans[0]
    _, end = spans[excess]
    return ((start, end), *spans[excess + 1 :])
