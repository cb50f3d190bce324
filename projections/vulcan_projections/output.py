"""The output view: a workload's chunks, read as exact bytes or as numbered lines."""

import asyncio
from collections.abc import AsyncIterator, Sequence

from vulcan_events import service_log
from vulcan_events.content import to_bytes
from vulcan_events.log.output import StoredChunk
from vulcan_events.output import Chunk, ChunkOrder, decode_chunk
from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

_INSERT = "INSERT INTO output_chunks VALUES ($1, $2, $3, $4)"
_READ = """
    SELECT sequence, chunk FROM output_chunks
    WHERE tenant = $1 AND aggregate_id = $2 AND sequence > $3 AND sequence <= $4
    ORDER BY sequence LIMIT $5
"""
_EXPIRE = """
    DELETE FROM output_chunks
    WHERE sequence IN (SELECT sequence FROM output_chunks WHERE sequence < $1 ORDER BY sequence LIMIT 200)
"""
_CHUNKS_AT_ONCE = 8
_NO_END = 2**62


def viewed(chunks: Sequence[StoredChunk]) -> list[StoredChunk]:
    return [chunk for chunk in chunks if not chunk.aggregate.startswith(service_log.OUTPUT_PREFIX)]


def project(chunks: Sequence[StoredChunk]) -> Write:
    return Write(_INSERT, [(each.tenant, each.aggregate, each.sequence, each.payload) for each in viewed(chunks)])


class OutputCursor:
    """A reader's place in one workload's output. A slow reader holds nothing but this."""

    def __init__(self, database: Database) -> None:
        self._database = database
        self._order = ChunkOrder()
        self._sequence = 0

    async def read(self, workload: Workload) -> AsyncIterator[Chunk]:
        """The chunks that have arrived since the last call."""
        end = workload.result.output_sequence if workload.finished else _NO_END
        while self._sequence < end:
            rows = await self._database.fetch(_READ, workload.tenant, workload.id, self._sequence, end, _CHUNKS_AT_ONCE)
            for sequence, payload in rows:
                self._sequence = sequence
                if (chunk := decode_chunk(payload)) and self._order.admits(chunk):
                    yield chunk
            if len(rows) < _CHUNKS_AT_ONCE:
                return
            await asyncio.sleep(0)


class OutputView:
    def __init__(self, database: Database) -> None:
        self._database = database

    def cursor(self) -> OutputCursor:
        return OutputCursor(self._database)

    async def has_expired(self, workload: Workload) -> bool:
        last = workload.result.output_sequence
        return bool(last) and not await self._database.fetch(_READ, workload.tenant, workload.id, 0, last, 1)

    async def expire(self, before: int) -> bool:
        """Drop some of the chunks that the stream no longer has. False once there are none."""
        return await self._database.commit(_EXPIRE, (before,), ())

    async def streams(self, workload: Workload) -> tuple[bytes, bytes]:
        """The stdout and stderr of the latest attempt, so far."""
        pieces: dict[str, list[bytes]] = {"stdout": [], "stderr": []}
        async for chunk in self.cursor().read(workload):
            for part in chunk.parts if chunk.attempt == workload.attempt else ():
                pieces[part.stream].append(to_bytes(part.data))
        return b"".join(pieces["stdout"]), b"".join(pieces["stderr"])
