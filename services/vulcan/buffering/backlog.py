"""A queue for the output of several streams, whose memory stays close to the size of its bytes."""

from collections import deque
from typing import Generic, TypeVar

K = TypeVar("K")
# A run costs over a hundred bytes of memory, and a program can start a new one with each byte that it writes.
MAX_RUNS = 10_000


class Backlog(Generic[K]):
    """Holds runs of bytes in the order in which they came, each with the stream that it belongs to.

    Past MAX_RUNS, new bytes join their stream's latest run. Each stream then still has all of its bytes in order, and
    only the order between the streams is less exact.
    """

    def __init__(self) -> None:
        self._runs: deque[tuple[K, bytearray]] = deque()
        self._latest: dict[K, bytearray] = {}
        self.size_bytes = 0

    def __len__(self) -> int:
        """Return the number of runs."""
        return len(self._runs)

    def add(self, stream: K, data: bytes) -> None:
        if not data:
            return
        self.size_bytes += len(data)
        # A run that has been taken is empty.
        latest = self._latest.get(stream)
        if latest and (self._runs[-1][1] is latest or len(self._runs) >= MAX_RUNS):
            latest += data
        else:
            self._latest[stream] = bytearray(data)
            self._runs.append((stream, self._latest[stream]))

    def first(self) -> tuple[K, bytearray]:
        """Return the oldest run, which the caller must not change."""
        return self._runs[0]

    def take(self, max_bytes: int) -> tuple[K, bytes]:
        """Remove and return the start of the oldest run."""
        stream, run = self._runs[0]
        taken = bytes(run[:max_bytes])
        del run[:max_bytes]
        self.size_bytes -= len(taken)
        if not run:
            self._runs.popleft()
        return stream, taken
