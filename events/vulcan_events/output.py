"""A program's output: the chunks that carry its exact bytes, and the lines that they add up to."""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal, get_args

import msgspec
from msgspec import Struct

from vulcan_events.content import Content, to_bytes

StreamName = Literal["stdout", "stderr"]
# JSON may make a byte six, and a chunk must stay under the 1 MiB of a NATS message.
CHUNK_BYTES = 128 << 10
_BYTES_AT_ONCE, _LINES_AT_ONCE = 8 << 10, 512


class Part(Struct, frozen=True):
    stream: StreamName
    data: Content


class Chunk(Struct, frozen=True, kw_only=True):
    version: int = 1
    attempt: int
    # Counts from 0 in each attempt.
    index: int
    time: datetime
    parts: tuple[Part, ...]


class Line(Struct, frozen=True, gc=False):
    seq: int
    line: str
    created_at: datetime
    stream: StreamName
    attempt: int


_decoder = msgspec.json.Decoder(Chunk)


def decode_chunk(payload: bytes) -> Chunk | None:
    try:
        return _decoder.decode(payload)
    except (ValueError, RecursionError):
        return None


class ChunkOrder:
    """Drops a chunk that was sent twice, or that a replaced attempt sent late."""

    def __init__(self) -> None:
        self._last = (0, -1)

    def admits(self, chunk: Chunk) -> bool:
        place = (chunk.attempt, chunk.index)
        if place <= self._last:
            return False
        self._last = place
        return True


class Place(Struct, frozen=True):
    """A byte of a stream: the sequence of its chunk, and how many of that stream's bytes in the chunk are before it."""

    sequence: int
    offset: int


class LongLine(Struct, frozen=True):
    """A line that is too long to keep in memory, and where to read it."""

    # Its text is empty.
    line: Line
    start: Place
    size_bytes: int


class _UnendedLine:
    def __init__(self, start: Place) -> None:
        self.start = start
        self.size_bytes = 0
        self.ends_in_return = False
        # None once the line is too long to keep.
        self.content: bytes | None = b""

    def extend(self, data: bytes, max_bytes: float) -> None:
        if not data:
            return
        self.size_bytes += len(data)
        self.ends_in_return = data.endswith(b"\r")
        if self.content is not None:
            self.content = self.content + data if self.size_bytes <= max_bytes else None


class LineSplitter:
    """Turns one workload's chunks into lines, numbered from 0 across its streams and attempts.

    A line gets its number when it ends, so the numbers depend on the chunks alone. Lines come in small batches, which
    may be empty. Those before `first` are only counted, and one of over `max_line_bytes` comes as a LongLine.
    """

    def __init__(self, first: int = 0, max_line_bytes: float = math.inf) -> None:
        self.count = 0
        self._first = first
        self._max_line_bytes = max_line_bytes
        self._attempt = 0
        self._time = datetime.min.replace(tzinfo=UTC)
        self._unended: dict[StreamName, _UnendedLine] = {}

    def feed(self, chunk: Chunk, sequence: int = 0) -> Iterator[list[Line] | LongLine]:
        """Yield the lines that end in this chunk. `sequence` is what a LongLine calls the chunk."""
        if chunk.attempt != self._attempt:
            yield from self.close()
        self._attempt, self._time = chunk.attempt, chunk.time
        offsets = {"stdout": 0, "stderr": 0}
        for part in chunk.parts:
            for data in _slices(to_bytes(part.data)):
                yield from self._split(part.stream, data, Place(sequence, offsets[part.stream]))
                offsets[part.stream] += len(data)

    def close(self) -> Iterator[list[Line] | LongLine]:
        """Yield the lines that the output ended in the middle of."""
        for stream in get_args(StreamName):
            if stream in self._unended:
                yield self._end_line(stream)

    def _split(self, stream: StreamName, data: bytes, place: Place) -> Iterator[list[Line] | LongLine]:
        head, newline, tail = data.partition(b"\n")
        self._extend_line(stream, head, place)
        if not newline:
            return
        yield self._end_line(stream)
        whole_lines, newline, rest = tail.rpartition(b"\n")
        if newline:
            yield self._numbered(stream, whole_lines)
        if rest:
            self._extend_line(stream, rest, Place(place.sequence, place.offset + len(data) - len(rest)))

    def _extend_line(self, stream: StreamName, data: bytes, place: Place) -> None:
        self._unended.setdefault(stream, _UnendedLine(place)).extend(data, self._max_line_bytes)

    def _end_line(self, stream: StreamName) -> list[Line] | LongLine:
        unended = self._unended.pop(stream)
        lines = self._numbered(stream, unended.content or b"")
        if unended.content is not None or not lines:
            return lines
        size_bytes = unended.size_bytes - 1 if unended.ends_in_return else unended.size_bytes
        return LongLine(lines[0], unended.start, size_bytes)

    def _numbered(self, stream: StreamName, data: bytes) -> list[Line]:
        start = self.count
        self.count += data.count(b"\n") + 1
        if self.count <= self._first:
            return []
        texts = data.decode(errors="replace").split("\n")
        return [
            Line(seq, text.removesuffix("\r"), self._time, stream, self._attempt)
            for seq, text in enumerate(texts, start)
            if seq >= self._first
        ]


def _slices(data: bytes) -> Iterator[bytes]:
    """Cut data so that no slice is long or has many lines."""
    for start in range(0, len(data), _BYTES_AT_ONCE):
        part = data[start : start + _BYTES_AT_ONCE]
        step = _BYTES_AT_ONCE if part.count(b"\n") <= _LINES_AT_ONCE else _LINES_AT_ONCE
        for offset in range(0, len(part), step):
            yield part[offset : offset + step]
