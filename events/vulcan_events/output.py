"""A program's output: the chunks that carry its exact bytes, and the lines that they add up to."""

from datetime import datetime
from typing import Literal

import msgspec
from msgspec import Struct

from vulcan_events.content import Content, to_bytes

StreamName = Literal["stdout", "stderr"]
# JSON may make a byte six, and a chunk must stay under the 1 MiB of a NATS message.
CHUNK_BYTES = 128 << 10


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


class LineSplitter:
    """Turns one workload's chunks into lines, numbered from 0 across its streams and attempts.

    A line gets its number when it ends, so the numbers depend on the chunks alone.
    """

    def __init__(self) -> None:
        self._count = 0
        self._latest: Chunk | None = None
        self._unended: dict[StreamName, bytearray] = {"stdout": bytearray(), "stderr": bytearray()}

    def feed(self, chunk: Chunk) -> list[Line]:
        lines = self.close() if self._latest and self._latest.attempt != chunk.attempt else []
        self._latest = chunk
        for part in chunk.parts:
            ended, newline, rest = to_bytes(part.data).rpartition(b"\n")
            if newline:
                lines += self._take(chunk, part.stream, ended)
            self._unended[part.stream] += rest
        return lines

    def close(self) -> list[Line]:
        """The lines that the output ended in the middle of."""
        lines: list[Line] = []
        for stream, unended in self._unended.items():
            if unended and self._latest:
                lines += self._take(self._latest, stream, b"")
        return lines

    def _take(self, chunk: Chunk, stream: StreamName, ending: bytes) -> list[Line]:
        texts = (self._unended[stream] + ending).decode(errors="replace").split("\n")
        self._unended[stream].clear()
        first, self._count = self._count, self._count + len(texts)
        return [
            Line(seq, text.removesuffix("\r"), chunk.time, stream, chunk.attempt)
            for seq, text in enumerate(texts, first)
        ]
