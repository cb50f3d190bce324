"""Output that a remote worker sends as numbered lines, by any path, in any order, and more than once.

Each chunk also says which numbers have been seen, and holds the lines that came before their turn. So any API
node can go on from the last chunk, and one conditional append is the whole of each step.
"""

import bisect
from collections.abc import Iterable
from datetime import datetime

from msgspec import Struct

from vulcan_events.content import Content, to_bytes
from vulcan_events.output import CHUNK_BYTES, Chunk, Part, StreamName

# From the first to before the second.
Span = tuple[int, int]
_MAX_SPANS = 500
# Lines that wait are read back into memory when their gap is filled.
MAX_WAITING_LINES = 100_000
_ENTRY_OVERHEAD_BYTES = 16


class Entry(Struct, frozen=True, array_like=True, gc=False):
    sequence: int
    stream: StreamName
    # At most CHUNK_BYTES.
    data: Content

    @property
    def room_bytes(self) -> int:
        """How much of a chunk it takes."""
        return len(to_bytes(self.data)) + _ENTRY_OVERHEAD_BYTES


class Ledger(Struct, frozen=True):
    shown: tuple[Span, ...] = ()
    waiting: tuple[Span, ...] = ()
    # The lines that wait are in the chunks after this sequence of the stream.
    waiting_after: int = 0
    size_bytes: dict[StreamName, int] = {}
    truncated: bool = False

    @property
    def due(self) -> int:
        """Workers count from 0 or from 1."""
        return self.shown[-1][1] if self.shown else 1

    @property
    def is_crowded(self) -> bool:
        """Whether so much waits that no gap is waited for any longer."""
        return len(self.waiting) > _MAX_SPANS or sum(end - start for start, end in self.waiting) > MAX_WAITING_LINES

    def is_waiting(self, sequence: int) -> bool:
        return _holds(self.waiting, sequence)

    def is_new(self, sequence: int) -> bool:
        return not (_holds(self.shown, sequence) or _holds(self.waiting, sequence))

    def waits_for(self, fresh: Iterable[Entry], *, final: bool) -> bool:
        """Return whether the lines that wait could now be shown. `fresh` is in order."""
        if not self.waiting:
            return False
        reach = self.due
        for entry in fresh:
            if entry.sequence == reach:
                reach += 1
        return final or self.is_crowded or self.waiting[0][0] <= reach


class NumberedChunk(Chunk, frozen=True, kw_only=True):
    ledger: Ledger = Ledger()
    early: tuple[Entry, ...] = ()


def next_chunk(
    last: NumberedChunk,
    last_sequence: int,
    stored: list[Entry],
    fresh: list[Entry],
    limit_bytes: int,
    now: datetime,
    *,
    final: bool,
) -> NumberedChunk | None:
    """Return the chunk that follows `last`, or None if there is nothing to add. With `final`, no gap is waited for.

    `fresh` are lines that are new to the ledger, and `stored` are lines that wait, where `waits_for` says that they are
    needed. Of each, the caller gives the lowest ones, and no more of them than it takes to overfill a chunk.
    """
    ledger, room = last.ledger, CHUNK_BYTES
    sizes, truncated, due = dict(ledger.size_bytes), ledger.truncated, ledger.due
    skips_gaps, stored_numbers = final or ledger.is_crowded, {entry.sequence for entry in stored}
    shown, early = list[Entry](), list[Entry]()
    for entry in sorted([*stored, *fresh], key=lambda each: each.sequence):
        in_turn, is_stored = skips_gaps or entry.sequence <= due, entry.sequence in stored_numbers
        if is_stored and not in_turn:
            continue
        size = len(to_bytes(entry.data))
        room -= size + _ENTRY_OVERHEAD_BYTES
        if room < 0 and (shown or early):
            break
        # A stored line was counted when it came.
        if not is_stored:
            total = sizes.get(entry.stream, 0) + size
            sizes[entry.stream] = min(total, limit_bytes)
            if total > limit_bytes:
                entry, truncated = Entry(entry.sequence, entry.stream, ""), True
        if in_turn:
            shown.append(entry)
            due = max(due, entry.sequence + 1)
        else:
            early.append(entry)
    if not (shown or early):
        return None
    # The stored lines that are shown are the lowest of those that waited.
    last_released = max((entry.sequence for entry in shown if entry.sequence in stored_numbers), default=-1)
    waiting = _with(_above(ledger.waiting, last_released), (entry.sequence for entry in early))
    spans = _with(ledger.shown, (entry.sequence for entry in shown))
    if len(spans) > _MAX_SPANS:
        # A gap that old will not be filled.
        spans = ((spans[0][0], spans[-_MAX_SPANS][1]), *spans[1 - _MAX_SPANS :])
    waiting_after = ledger.waiting_after if ledger.waiting else last_sequence
    ledger = Ledger(spans, waiting, waiting_after, sizes, truncated)
    parts = tuple(Part(entry.stream, entry.data) for entry in shown if entry.data)
    return NumberedChunk(
        attempt=last.attempt, index=last.index + 1, time=now, parts=parts, ledger=ledger, early=tuple(early)
    )


def _holds(spans: tuple[Span, ...], number: int) -> bool:
    at = bisect.bisect_left(spans, (number + 1, 0))
    return at > 0 and number < spans[at - 1][1]


def _above(spans: tuple[Span, ...], number: int) -> tuple[Span, ...]:
    return tuple((max(start, number + 1), end) for start, end in spans if end > number + 1)


def _with(spans: tuple[Span, ...], numbers: Iterable[int]) -> tuple[Span, ...]:
    merged: list[Span] = []
    for start, end in sorted([*spans, *((number, number + 1) for number in numbers)]):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)
