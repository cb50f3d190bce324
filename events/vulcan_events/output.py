"""A program's output: the chunks that carry its exact bytes, and the lines that they add up to.

Only chunks are stored, and a chunk may end anywhere, even within a character. A reader passes them through `ChunkOrder`
to drop repeats, and then through `LineSplitter` if it wants lines.
"""

import math
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Literal, get_args

import msgspec
from msgspec import Struct

from vulcan_events.content import Content, to_bytes

StreamName = Literal["stdout", "stderr"]
# One byte may take six in JSON, and a chunk must stay under the 1 MiB of a NATS message.
CHUNK_BYTES = 128 << 10
# These bound the work that `LineSplitter` does between two batches.
_BYTES_AT_ONCE = 8 << 10
_LINES_AT_ONCE = 512


class Part(Struct, frozen=True):
    """Consecutive bytes of stdout or of stderr."""

    stream: StreamName
    data: Content


class Chunk(Struct, frozen=True, kw_only=True):
    """One message of the output stream: what an attempt has printed since its previous chunk."""

    version: int = 1
    attempt: int
    # The index counts from 0 in each attempt.
    index: int
    time: datetime
    parts: tuple[Part, ...]


class Line(Struct, frozen=True, gc=False):
    """One line of output, without its line ending. `seq` counts from 0 across both streams and all attempts."""

    seq: int
    line: str
    created_at: datetime
    stream: StreamName
    attempt: int


_decoder = msgspec.json.Decoder(Chunk)


def decode_chunk(payload: bytes) -> Chunk | None:
    """Return the chunk in a message, or None if the message is not a chunk."""
    try:
        return _decoder.decode(payload)
    except (ValueError, RecursionError):
        return None


class ChunkOrder:
    """A filter that drops a chunk which was sent twice, or which a replaced attempt sent late."""

    def __init__(self) -> None:
        self._last_attempt_and_index = (0, -1)

    def admits(self, chunk: Chunk) -> bool:
        """Return whether the chunk comes after all that were admitted so far, and remember it if so."""
        attempt_and_index = (chunk.attempt, chunk.index)
        if attempt_and_index <= self._last_attempt_and_index:
            return False
        self._last_attempt_and_index = attempt_and_index
        return True


class Place(Struct, frozen=True):
    """The position of a byte in stdout or stderr."""

    # The sequence of the byte's chunk.
    sequence: int
    # How many bytes of the same stream come before it in that chunk.
    offset: int


class LongLine(Struct, frozen=True):
    """A line that is too long to keep in memory, and where to read it."""

    # This has the line's number, time, stream and attempt, but no text.
    line: Line
    start: Place
    size_bytes: int


class _UnendedLine:
    """The beginning of a line whose newline has not come yet."""

    def __init__(self, start: Place) -> None:
        self.start = start
        self.size_bytes = 0
        self.ends_in_return = False
        # This becomes None once the line is too long to keep.
        self.content: bytes | None = b""

    def extend(self, data: bytes, max_bytes: float) -> None:
        if not data:
            return
        self.size_bytes += len(data)
        self.ends_in_return = data.endswith(b"\r")
        if self.size_bytes > max_bytes:
            self.content = None
        elif self.content is not None:
            self.content += data


class LineSplitter:
    """A parser that turns one workload's chunks into lines, numbered from 0 across its streams and attempts.

    A line gets its number when it ends, so the numbers depend on the chunks alone. Lines come in small batches, which
    may be empty. Those before `first` are only counted, and one of over `max_line_bytes` comes as a LongLine.
    """

    def __init__(self, first: int = 0, max_line_bytes: float = math.inf) -> None:
        # How many lines have ended so far.
        self.count = 0
        self._first = first
        self._max_line_bytes = max_line_bytes
        self._attempt = 0
        self._time = datetime.min.replace(tzinfo=UTC)
        self._unended: dict[StreamName, _UnendedLine] = {}

    def feed(self, chunk: Chunk, sequence: int = 0) -> Iterator[list[Line] | LongLine]:
        """Yield the lines that end in this chunk. A LongLine that starts in it refers to it by `sequence`."""
        if chunk.attempt != self._attempt:
            yield from self.close()
        self._attempt = chunk.attempt
        self._time = chunk.time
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
        """Yield the lines that end in `data`, which starts at `place`."""
        # What comes before the first newline belongs to the line that earlier data began.
        head, newline, tail = data.partition(b"\n")
        self._extend_line(stream, head, place)
        if not newline:
            return
        yield self._end_line(stream)

        # What comes after the last newline begins a line that later data will end.
        whole_lines, newline, rest = tail.rpartition(b"\n")
        if newline:
            yield self._number_lines(stream, whole_lines)
        if rest:
            rest_offset = place.offset + len(data) - len(rest)
            self._extend_line(stream, rest, Place(place.sequence, rest_offset))

    def _extend_line(self, stream: StreamName, data: bytes, place: Place) -> None:
        unended = self._unended.setdefault(stream, _UnendedLine(place))
        unended.extend(data, self._max_line_bytes)

    def _end_line(self, stream: StreamName) -> list[Line] | LongLine:
        unended = self._unended.pop(stream)
        if unended.content is not None:
            return self._number_lines(stream, unended.content)
        lines = self._number_lines(stream, b"")
        if not lines:
            # The line comes before the first that is wanted.
            return []
        size_bytes = unended.size_bytes - 1 if unended.ends_in_return else unended.size_bytes
        return LongLine(lines[0], unended.start, size_bytes)

    def _number_lines(self, stream: StreamName, data: bytes) -> list[Line]:
        """Count the lines in `data`, which lacks its last newline, and return those that are wanted."""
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
        if part.count(b"\n") <= _LINES_AT_ONCE:
            yield part
            continue
        # A slice cannot have more lines than bytes.
        for offset in range(0, len(part), _LINES_AT_ONCE):
            yield part[offset : offset + _LINES_AT_ONCE]
