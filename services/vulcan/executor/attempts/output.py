"""Sends an attempt's output to the log in batches."""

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
_PART_OVERHEAD_BYTES = 16


class OutputWriter:
    """Holds at most the output limit of each stream, however long the log is away."""

    def __init__(
        self, log: OutputLog, tenant: str, aggregate: str, attempt: int, chunk_bytes: int = CHUNK_BYTES
    ) -> None:
        self._append = partial(log.append, tenant, aggregate)
        self._attempt = attempt
        self._chunk_bytes = chunk_bytes
        self._unsent = Backlog[StreamName]()
        self._sender: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._first_is_due = asyncio.Event()
        self.chunks = 0
        self.last_sequence = 0

    @property
    def sending(self) -> bool:
        return self._sender is not None

    def unsent_bytes(self) -> int:
        return self._unsent.size_bytes + len(self._unsent) * _PART_OVERHEAD_BYTES

    def write(self, stream: StreamName, data: bytes) -> None:
        self._unsent.add(stream, data)
        if data.endswith(b"\n"):
            self._first_is_due.set()
        self._sender = self._sender or asyncio.create_task(self._send())

    async def flush(self) -> None:
        """Returns once all that was written is durable."""
        self._closing.set()
        self._first_is_due.set()
        if self._sender:
            await self._sender

    def abort(self) -> None:
        if self._sender:
            self._sender.cancel()

    async def _send(self) -> None:
        while self._unsent:
            # The first chunk leaves with the first line: a short program's is then stored while it is still exiting.
            due = self._closing if self.chunks else self._first_is_due
            if not due.is_set() and self.unsent_bytes() < self._chunk_bytes:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LINGER_S):
                        await due.wait()
            chunk = Chunk(attempt=self._attempt, index=self.chunks, time=datetime.now(UTC), parts=self._take())
            self.last_sequence = await persistently(partial(self._append, chunk))
            self.chunks += 1
        self._sender = None

    def _take(self) -> tuple[Part, ...]:
        parts, room = list[Part](), self._chunk_bytes
        while self._unsent and room > 0:
            _, run = self._unsent.first()
            is_cut = len(run) > room
            size = run.rfind(b"\n", 0, room) + 1 if is_cut else len(run)
            # A line is cut only where it fills a chunk by itself.
            if not size and parts:
                break
            stream, data = self._unsent.take(size or room)
            parts.append(Part(stream, to_content(data)))
            if is_cut:
                break
            room -= size + _PART_OVERHEAD_BYTES
        return tuple(parts)
