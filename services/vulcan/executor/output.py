"""Sends an attempt's output to the log in batches."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime
from functools import partial

from vulcan_events.content import to_content
from vulcan_events.log.errors import persistently
from vulcan_events.log.output import OutputLog
from vulcan_events.output import Chunk, Part, StreamName
from vulcan_events.workload import Workload

_LINGER_S = 0.02
# JSON may make a byte six, and a chunk must stay under the 1 MiB of a NATS message.
_CHUNK_BYTES = 128 << 10
_PART_OVERHEAD_BYTES = 16


class OutputWriter:
    """Holds at most the output limit of each stream, however long the log is away."""

    def __init__(self, log: OutputLog, workload: Workload) -> None:
        self._log = log
        self._workload = workload
        self._unsent: list[tuple[StreamName, bytearray]] = []
        self._sender: asyncio.Task[None] | None = None
        self._closing = asyncio.Event()
        self._index = 0
        self.last_sequence = 0

    def write(self, stream: StreamName, data: bytes) -> None:
        if self._unsent and self._unsent[-1][0] == stream:
            self._unsent[-1][1].extend(data)
        else:
            self._unsent.append((stream, bytearray(data)))
        self._sender = self._sender or asyncio.create_task(self._send())

    async def flush(self) -> None:
        """Returns once all that was written is durable."""
        self._closing.set()
        if self._sender:
            await self._sender

    def abort(self) -> None:
        if self._sender:
            self._sender.cancel()

    async def _send(self) -> None:
        workload = self._workload
        while self._unsent:
            # The first chunk leaves at once: a short program's is then stored while it is still exiting.
            if self._index and not self._has_full_chunk():
                with suppress(TimeoutError):
                    async with asyncio.timeout(_LINGER_S):
                        await self._closing.wait()
            chunk = Chunk(attempt=workload.attempt, index=self._index, time=datetime.now(UTC), parts=self._take())
            self.last_sequence = await persistently(partial(self._log.append, workload.tenant, workload.id, chunk))
            self._index += 1
        self._sender = None

    def _has_full_chunk(self) -> bool:
        return sum(len(data) + _PART_OVERHEAD_BYTES for _, data in self._unsent) >= _CHUNK_BYTES

    def _take(self) -> tuple[Part, ...]:
        parts, room = [], _CHUNK_BYTES
        for stream, data in self._unsent:
            if room <= 0:
                break
            parts.append(Part(stream, to_content(bytes(data[:room]))))
            used = min(len(data), room)
            del data[:used]
            room -= used + _PART_OVERHEAD_BYTES
        del self._unsent[: len(parts) - bool(self._unsent[len(parts) - 1][1])]
        return tuple(parts)
