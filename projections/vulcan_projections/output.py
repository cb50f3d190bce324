"""The output view: a workload's chunks, read as exact bytes or as numbered lines."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from vulcan_events import service_log
from vulcan_events.content import to_bytes
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.output import StoredChunk
from vulcan_events.output import Chunk, ChunkOrder, LongLine, StreamName, decode_chunk
from vulcan_events.workload import Workload
from vulcan_projections.database import Database, Write

_INSERT = "INSERT INTO output_chunks VALUES ($1, $2, $3, $4)"
# A chunk of more than $6 bytes is left out, to be fetched alone.
_READ = """
    SELECT sequence, LENGTH(chunk), CASE WHEN LENGTH(chunk) <= $6 THEN chunk END FROM output_chunks
    WHERE tenant = $1 AND aggregate_id = $2 AND sequence > $3 AND sequence <= $4
    ORDER BY sequence LIMIT $5
"""
_READ_ONE = "SELECT chunk FROM output_chunks WHERE sequence = $1"
_LAST = "SELECT COALESCE(MAX(sequence), 0) FROM output_chunks WHERE tenant = $1 AND aggregate_id = $2"
_EXPIRE = """
    DELETE FROM output_chunks
    WHERE sequence IN (SELECT sequence FROM output_chunks WHERE sequence < $1 ORDER BY sequence LIMIT 200)
"""
_CHUNKS_AT_ONCE = 8
_SMALL_CHUNK_BYTES = 4 << 10
# Output up to this size, as it is stored, is read without a pause.
_LITTLE_BYTES, _FEW_CHUNKS = 32 << 10, 64
_NO_END = 2**62

# A reader awaits this before each step through much output, so that its caller can make it wait.
Pace = Callable[[], Awaitable[None]]


def viewed(chunks: Sequence[StoredChunk]) -> list[StoredChunk]:
    return [chunk for chunk in chunks if not chunk.aggregate.startswith(service_log.OUTPUT_PREFIX)]


def project(chunks: Sequence[StoredChunk]) -> Write:
    return Write(_INSERT, [(each.tenant, each.aggregate, each.sequence, each.payload) for each in viewed(chunks)])


def _end(workload: Workload) -> int:
    return workload.result.output_sequence if workload.finished else _NO_END


def _bytes_of(chunk: Chunk, stream: StreamName) -> bytes:
    return b"".join([to_bytes(part.data) for part in chunk.parts if part.stream == stream])


class OutputCursor:
    """A reader's place in one workload's output. A slow reader holds one large chunk, or a few small ones."""

    def __init__(self, database: Database, pace: Pace, after: int = 0) -> None:
        self._database = database
        self._pace = pace
        self._order = ChunkOrder()
        # The sequence of the latest chunk.
        self.sequence = after

    async def read(self, workload: Workload, through: int = _NO_END) -> AsyncIterator[Chunk]:
        """Yield the chunks that have arrived since the last call."""
        end, read_bytes = min(through, _end(workload)), 0
        while self.sequence < end:
            rows = await self._database.fetch(
                _READ, workload.tenant, workload.id, self.sequence, end, _CHUNKS_AT_ONCE, _SMALL_CHUNK_BYTES
            )
            for sequence, size_bytes, payload in rows:
                read_bytes += size_bytes
                if read_bytes > _LITTLE_BYTES and (payload is None or sequence == rows[0][0]):
                    await self._pace()
                chunk = await self._large_chunk(sequence) if payload is None else decode_chunk(payload)
                self.sequence = sequence
                if chunk and self._order.admits(chunk):
                    yield chunk
            if len(rows) < _CHUNKS_AT_ONCE:
                return

    async def _large_chunk(self, sequence: int) -> Chunk | None:
        rows = await self._database.fetch(_READ_ONE, sequence)
        return decode_chunk(rows[0][0]) if rows else None


class OutputView:
    def __init__(self, database: Database) -> None:
        self._database = database

    def cursor(self, pace: Pace) -> OutputCursor:
        return OutputCursor(self._database, pace)

    async def has_expired(self, workload: Workload) -> bool:
        last = workload.result.output_sequence
        return bool(last) and not await self._database.fetch(_READ, workload.tenant, workload.id, 0, last, 1, 0)

    async def expire(self, before: int) -> bool:
        """Drop some of the chunks that the stream no longer has. False once there are none."""
        return await self._database.commit(_EXPIRE, (before,), ())

    async def streams(self, workload: Workload) -> tuple[bytes, bytes] | None:
        """Return the stdout and stderr of the latest attempt so far, or None if there is too much to read at once."""
        rows = await self._database.fetch(
            _READ, workload.tenant, workload.id, 0, _end(workload), _FEW_CHUNKS + 1, _LITTLE_BYTES
        )
        if len(rows) > _FEW_CHUNKS or sum(size_bytes for _, size_bytes, _ in rows) > _LITTLE_BYTES:
            return None
        order, stdout, stderr = ChunkOrder(), b"", b""
        for _, _, payload in rows:
            if (chunk := decode_chunk(payload)) and order.admits(chunk) and chunk.attempt == workload.attempt:
                stdout += _bytes_of(chunk, "stdout")
                stderr += _bytes_of(chunk, "stderr")
        return stdout, stderr

    async def last_sequence(self, workload: Workload) -> int:
        return int((await self._database.fetch(_LAST, workload.tenant, workload.id))[0][0])

    async def stream(self, workload: Workload, name: StreamName, through: int, pace: Pace) -> AsyncIterator[bytes]:
        """Yield one stream of the latest attempt, up to the chunk whose sequence is `through`."""
        async for chunk in self.cursor(pace).read(workload, through):
            if chunk.attempt == workload.attempt:
                yield _bytes_of(chunk, name)

    async def long_line(self, workload: Workload, long: LongLine, pace: Pace) -> AsyncIterator[bytes]:
        """Yield the bytes of a line that its splitter did not keep."""
        cursor = OutputCursor(self._database, pace, after=long.start.sequence - 1)
        offset, left_bytes = long.start.offset, long.size_bytes
        async for chunk in cursor.read(workload):
            if left_bytes == long.size_bytes and cursor.sequence != long.start.sequence:
                break
            data = _bytes_of(chunk, long.line.stream)[offset : offset + left_bytes]
            offset, left_bytes = 0, left_bytes - len(data)
            yield data
            if not left_bytes:
                return
        raise BlobMissing("the output expired while it was being read")
