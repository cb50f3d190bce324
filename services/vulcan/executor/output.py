"""Sends an attempt's output to the log in batches."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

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
        self._unsent: list[tuple[StreamName, bytearray]] = []
        self._sender: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._first_is_due = asyncio.Event()
        self.chunks = 0
        self.last_sequence = 0

    @property
    def sending(self) -> bool:
        return self._sender is not None

    def unsent_bytes(self) -> int:
        return sum(len(data) + _PART_OVERHEAD_BYTES for _, data in self._unsent)

    def write(self, stream: StreamName, data: bytes) -> None:
        if self._unsent and self._unsent[-1][0] == stream:
            self._unsent[-1][1].extend(data)
        else:
            self._unsent.append((stream, bytearray(data)))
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
        for stream, data in self._unsent:
            # A line is cut only where it fills a chunk by itself.
            used = len(data) if len(data) <= room else data.rfind(b"\n", 0, max(0, room)) + 1 or (0 if parts else room)
            if used:
                parts.append(Part(stream, to_content(bytes(data[:used]))))
                del data[:used]
            if data:
                break
            room -= used + _PART_OVERHEAD_BYTES
        del self._unsent[: len(parts) - bool(self._unsent[len(parts) - 1][1])]
        return tuple(parts)
