"""Sends an attempt's output to the log, in chunks.

What is written waits in a backlog, and one task at a time sends it. That task lingers briefly before each chunk, so
that many small writes share one append. The first chunk leaves with the first whole line instead: a short program's
output is then stored while the program is still exiting.
"""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from vulcan.buffering.backlog import Backlog
from vulcan_events.content import to_content
from vulcan_events.log.errors import persistently
from vulcan_events.log.output import OutputLog
from vulcan_events.output import CHUNK_BYTES, Chunk, Part, StreamName

_LINGER_S = 0.02
# About what each part adds to a chunk beyond its data.
_PART_OVERHEAD_BYTES = 16


class OutputWriter:
    """The output of one attempt. It waits for as long as the log is away, so its callers must bound what they write."""

    def __init__(
        self, log: OutputLog, tenant: str, aggregate: str, attempt: int, chunk_bytes: int = CHUNK_BYTES
    ) -> None:
        self._append = partial(log.append, tenant, aggregate)
        self._attempt = attempt
        self._chunk_bytes = chunk_bytes
        self._unsent = Backlog[StreamName]()
        self._sender: asyncio.Task[None] | None = None
        self._flushing = asyncio.Event()
        self._first_chunk_is_due = asyncio.Event()
        self.chunks_sent = 0
        # The log's sequence number of the latest chunk, or 0 before the first.
        self.last_sequence = 0

    @property
    def is_sending(self) -> bool:
        return self._sender is not None

    def unsent_bytes(self) -> int:
        return self._unsent.size_bytes + len(self._unsent) * _PART_OVERHEAD_BYTES

    def write(self, stream: StreamName, data: bytes) -> None:
        self._unsent.add(stream, data)
        if data.endswith(b"\n"):
            self._first_chunk_is_due.set()
        if self._sender is None:
            self._sender = asyncio.create_task(self._send_all())

    async def flush(self) -> None:
        """Stop lingering, and return once all that was written is durable."""
        self._flushing.set()
        self._first_chunk_is_due.set()
        if self._sender:
            await self._sender

    def abort(self) -> None:
        """Give up on whatever has not been sent."""
        if self._sender:
            self._sender.cancel()

    async def _send_all(self) -> None:
        while self._unsent:
            await self._linger()
            chunk = Chunk(
                attempt=self._attempt, index=self.chunks_sent, time=datetime.now(UTC), parts=self._take_parts()
            )
            self.last_sequence = await persistently(partial(self._append, chunk))
            self.chunks_sent += 1
        self._sender = None

    async def _linger(self) -> None:
        """Wait briefly for more output, unless the next chunk is full or due."""
        due = self._flushing if self.chunks_sent else self._first_chunk_is_due
        if due.is_set() or self.unsent_bytes() >= self._chunk_bytes:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(_LINGER_S):
                await due.wait()

    def _take_parts(self) -> tuple[Part, ...]:
        """Take the next chunk's parts from the backlog. A line is cut only if it fills a chunk by itself."""
        parts = []
        room_bytes = self._chunk_bytes
        while self._unsent and room_bytes > 0:
            _, run = self._unsent.first()
            size_bytes = len(run)
            if size_bytes <= room_bytes:
                parts.append(self._take_part(size_bytes))
                room_bytes -= size_bytes + _PART_OVERHEAD_BYTES
                continue
            whole_lines_bytes = run.rfind(b"\n", 0, room_bytes) + 1
            if whole_lines_bytes:
                parts.append(self._take_part(whole_lines_bytes))
            elif not parts:
                parts.append(self._take_part(room_bytes))
            break
        return tuple(parts)

    def _take_part(self, size_bytes: int) -> Part:
        stream, data = self._unsent.take(size_bytes)
        return Part(stream, to_content(data))
