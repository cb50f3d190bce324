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
_ENTRY_OVERHEAD_BYTES = 16


class Entry(Struct, frozen=True, array_like=True):
    sequence: int
    stream: StreamName
    # At most CHUNK_BYTES.
    data: Content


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

    def has_seen(self, sequence: int) -> bool:
        return _holds(self.shown, sequence) or _holds(self.waiting, sequence)

    def waits_for(self, fresh: Iterable[Entry], *, final: bool) -> bool:
        """Whether the lines that wait could now be shown."""
        reach = _with(self.shown[-1:] or ((0, 1),), (entry.sequence for entry in fresh if entry.sequence >= self.due))[
            0
        ][1]
        return bool(self.waiting) and (final or len(self.waiting) > _MAX_SPANS or self.waiting[0][0] <= reach)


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
    """None where there is nothing to add. With `final`, no gap is waited for.

    `stored` is the early lines of earlier chunks, where `waits_for` says that they are needed.
    """
    ledger, room = last.ledger, CHUNK_BYTES
    sizes, truncated, due = dict(ledger.size_bytes), ledger.truncated, ledger.due
    pool = {entry.sequence: entry for entry in fresh if not ledger.has_seen(entry.sequence)}
    pool |= {entry.sequence: entry for entry in stored if _holds(ledger.waiting, entry.sequence)}
    shown, early = list[Entry](), list[Entry]()
    for sequence, entry in sorted(pool.items()):
        in_turn = final or sequence <= due or len(ledger.waiting) > _MAX_SPANS
        is_stored, size = _holds(ledger.waiting, sequence), len(to_bytes(entry.data))
        if is_stored and not in_turn:
            continue
        if (room := room - size - _ENTRY_OVERHEAD_BYTES) < 0 and (shown or early):
            break
        if not is_stored and sizes.get(entry.stream, 0) + size > limit_bytes:
            entry, truncated, sizes[entry.stream] = Entry(sequence, entry.stream, ""), True, limit_bytes
        elif not is_stored:
            sizes[entry.stream] = sizes.get(entry.stream, 0) + size
        (shown if in_turn else early).append(entry)
        due = max(due, sequence + 1) if in_turn else due
    if not (shown or early):
        return None
    numbers = {entry.sequence for entry in shown}
    waiting = _with((), (n for n in _numbers(ledger.waiting) if n not in numbers)) if stored else ledger.waiting
    spans = _with(ledger.shown, numbers)
    # A gap that old will not be filled.
    spans = ((spans[0][0], spans[-_MAX_SPANS][1]), *spans[1 - _MAX_SPANS :]) if len(spans) > _MAX_SPANS else spans
    waiting_after = ledger.waiting_after if ledger.waiting else last_sequence
    ledger = Ledger(spans, _with(waiting, (entry.sequence for entry in early)), waiting_after, sizes, truncated)
    parts = tuple(Part(entry.stream, entry.data) for entry in shown if entry.data)
    return NumberedChunk(
        attempt=last.attempt, index=last.index + 1, time=now, parts=parts, ledger=ledger, early=tuple(early)
    )


def _holds(spans: tuple[Span, ...], number: int) -> bool:
    at = bisect.bisect_left(spans, (number + 1, 0))
    return at > 0 and number < spans[at - 1][1]


def _numbers(spans: tuple[Span, ...]) -> Iterable[int]:
    return (number for start, end in spans for number in range(start, end))


def _with(spans: tuple[Span, ...], numbers: Iterable[int]) -> tuple[Span, ...]:
    merged: list[Span] = []
    for start, end in sorted([*spans, *((number, number + 1) for number in numbers)]):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)
