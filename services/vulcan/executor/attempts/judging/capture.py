"""Takes what a program prints in one case: all of stdout, to compare, and the start of each stream, to show."""

import asyncio
from collections.abc import AsyncIterator

from vulcan.buffering.spool import Payload, Spool
from vulcan.secrets.masking import Masker
from vulcan_events.output import StreamName


class Excerpts:
    """The first bytes of a program's two streams, with its secrets masked."""

    def __init__(self, max_bytes: int, masker: Masker | None) -> None:
        self._max_bytes = max_bytes
        self._masked = masker.output(self._keep) if masker else None
        self.streams = {"stdout": bytearray(), "stderr": bytearray()}
        self.truncated = False

    def write(self, stream: StreamName, data: bytes) -> None:
        if len(self.streams[stream]) == self._max_bytes:
            self.truncated = True
        elif self._masked:
            self._masked.write(stream, data)
        else:
            self._keep(stream, data)

    def close(self, *, cut_short: bool) -> None:
        """Take in what the mask has withheld. `cut_short` says that the output may end within a secret."""
        if self._masked:
            self._masked.close(cut_short=cut_short)

    def _keep(self, stream: StreamName, data: bytes) -> None:
        room_bytes = self._max_bytes - len(self.streams[stream])
        self.streams[stream] += data[:room_bytes]
        if len(data) > room_bytes:
            self.truncated = True


class WholeStdout:
    """All that a program writes to stdout, up to a limit. What is too large for memory goes to a spool as it comes."""

    def __init__(self, spool: Spool, max_bytes: int, stop: asyncio.Event) -> None:
        """`stop` is set as soon as the program has written more than `max_bytes`."""
        self._room_bytes = max_bytes
        self._stop = stop
        # An empty piece marks the end.
        self._pieces: asyncio.Queue[bytes] = asyncio.Queue()
        self._storing = asyncio.create_task(spool.add(self._arriving()))

    @property
    def has_overflowed(self) -> bool:
        return self._room_bytes < 0

    def write(self, data: bytes) -> None:
        self._room_bytes -= len(data)
        if self.has_overflowed:
            self._stop.set()
        elif data:
            self._pieces.put_nowait(data)

    async def close(self) -> Payload:
        """Return the output. Call this in any case, since it ends the task that stores it."""
        self._pieces.put_nowait(b"")
        return await self._storing

    async def _arriving(self) -> AsyncIterator[bytes]:
        while piece := await self._pieces.get():
            yield piece
