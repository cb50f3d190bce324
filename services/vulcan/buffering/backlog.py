"""A queue for the output of several streams, whose memory stays close to the size of its bytes."""

from collections import deque
from typing import Generic, TypeVar

Stream = TypeVar("Stream")
# A run costs over a hundred bytes of memory, and a program can start a new one with each byte that it writes.
MAX_RUNS = 10_000


class Backlog(Generic[Stream]):
    """A queue of runs in the order in which they came. A run is a stretch of bytes from one stream.

    Past MAX_RUNS, new bytes join their stream's latest run. Each stream then still has all of its bytes in order, and
    only the order between the streams is less exact.
    """

    def __init__(self) -> None:
        self._runs: deque[tuple[Stream, bytearray]] = deque()
        self._latest: dict[Stream, bytearray] = {}
        self.size_bytes = 0

    def __len__(self) -> int:
        """Return the number of runs."""
        return len(self._runs)

    def add(self, stream: Stream, data: bytes) -> None:
        if not data:
            return
        self.size_bytes += len(data)
        # A run that has left the queue is empty, and must not be added to.
        if latest := self._latest.get(stream):
            _, newest = self._runs[-1]
            if latest is newest or len(self._runs) >= MAX_RUNS:
                latest.extend(data)
                return
        run = bytearray(data)
        self._latest[stream] = run
        self._runs.append((stream, run))

    def first(self) -> tuple[Stream, bytearray]:
        """Return the oldest run, which the caller must not change."""
        return self._runs[0]

    def take(self, max_bytes: int) -> tuple[Stream, bytes]:
        """Remove up to `max_bytes` from the start of the oldest run, and return them with their stream."""
        stream, run = self._runs[0]
        taken = bytes(run[:max_bytes])
        del run[:max_bytes]
        self.size_bytes -= len(taken)
        if not run:
            self._runs.popleft()
        return stream, taken
