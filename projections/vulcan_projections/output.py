"""The output view. It stores each workload's chunks as they are in the log, and reads them back a few at a time."""

from collections.abc import AsyncIterator, Awaitable, Callable, Sequence

from vulcan_events import service_log
from vulcan_events.content import to_bytes
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.output import StoredChunk
from vulcan_events.output import Chunk, ChunkOrder, LongLine, StreamName, decode_chunk
from vulcan_events.workload import Workload
from vulcan_projections.database import UNBOUNDED, Database, Row, Write, fetch_number

_INSERT = "INSERT INTO @output_chunks (tenant, aggregate_id, sequence, chunk) VALUES ($1, $2, $3, $4)"
_NEXT_CHUNKS = """
    SELECT sequence, LENGTH(chunk), CASE WHEN LENGTH(chunk) <= $6 THEN chunk END
    FROM @output_chunks
    WHERE tenant = $1 AND aggregate_id = $2 AND sequence > $3 AND sequence <= $4
    ORDER BY sequence LIMIT $5
"""
_ONE_CHUNK = "SELECT chunk FROM @output_chunks WHERE sequence = $1"
_LAST_SEQUENCE = "SELECT COALESCE(MAX(sequence), 0) FROM @output_chunks WHERE tenant = $1 AND aggregate_id = $2"
_EXPIRE_SOME = """
    DELETE FROM @output_chunks
    WHERE sequence IN (SELECT sequence FROM @output_chunks WHERE sequence < $1 ORDER BY sequence LIMIT 200)
"""
# A cursor fetches this many small chunks at once, and each larger one alone.
_CHUNKS_AT_ONCE = 8
_SMALL_CHUNK_BYTES = 4 << 10
# Output up to this size, as it is stored, is read without a pause.
_LITTLE_OUTPUT_BYTES = 32 << 10
_LITTLE_OUTPUT_CHUNKS = 64

# A reader awaits this before each step through much output, so that its caller can make it wait.
Pace = Callable[[], Awaitable[None]]


def viewed(chunks: Sequence[StoredChunk]) -> list[StoredChunk]:
    """Return the chunks that belong in this view, which are all but the output of services."""
    return [chunk for chunk in chunks if not chunk.aggregate.startswith(service_log.OUTPUT_PREFIX)]


def project(chunks: Sequence[StoredChunk]) -> Write:
    """Return the write that stores a batch of chunks."""
    return Write(_INSERT, [(chunk.tenant, chunk.aggregate, chunk.sequence, chunk.payload) for chunk in viewed(chunks)])


class OutputCursor:
    """A reader's place in one workload's output. A slow reader holds one large chunk, or a few small ones."""

    def __init__(self, database: Database, pace: Pace, after: int = 0) -> None:
        self._database = database
        self._pace = pace
        self._order = ChunkOrder()
        # This is the sequence of the latest chunk that was read.
        self.sequence = after

    async def read(self, workload: Workload, through: int = UNBOUNDED) -> AsyncIterator[Chunk]:
        """Yield the chunks that have arrived since the last call, up to the sequence `through`."""
        end = min(through, _end_of_output(workload))
        read_bytes = 0
        while self.sequence < end:
            rows = await _next_chunks(
                self._database,
                workload,
                after=self.sequence,
                through=end,
                limit=_CHUNKS_AT_ONCE,
                max_bytes=_SMALL_CHUNK_BYTES,
            )
            for position, (sequence, size_bytes, payload) in enumerate(rows):
                read_bytes += size_bytes
                is_large = payload is None
                if read_bytes > _LITTLE_OUTPUT_BYTES and (is_large or position == 0):
                    await self._pace()
                chunk = await self._large_chunk(sequence) if is_large else decode_chunk(payload)
                self.sequence = sequence
                if chunk and self._order.admits(chunk):
                    yield chunk
            if len(rows) < _CHUNKS_AT_ONCE:
                return

    async def _large_chunk(self, sequence: int) -> Chunk | None:
        rows = await self._database.fetch(_ONE_CHUNK, sequence)
        if not rows:
            # It has expired since it was listed.
            return None
        return decode_chunk(rows[0][0])


class OutputView:
    def __init__(self, database: Database) -> None:
        self._database = database

    def cursor(self, pace: Pace) -> OutputCursor:
        """Return a cursor at the start of the output."""
        return OutputCursor(self._database, pace)

    async def has_expired(self, workload: Workload) -> bool:
        """Return whether the workload had output, of which none is retained."""
        last = workload.result.output_sequence
        if not last:
            return False
        return not await _next_chunks(self._database, workload, after=0, through=last, limit=1, max_bytes=0)

    async def expire(self, before: int) -> bool:
        """Drop some of the chunks whose sequence is below `before`. Return False if there were none."""
        return await self._database.commit(_EXPIRE_SOME, (before,), ())

    async def streams(self, workload: Workload) -> tuple[bytes, bytes] | None:
        """Return the stdout and stderr of the latest attempt so far, or None if there is too much to read at once."""
        rows = await _next_chunks(
            self._database,
            workload,
            after=0,
            through=_end_of_output(workload),
            limit=_LITTLE_OUTPUT_CHUNKS + 1,
            max_bytes=_LITTLE_OUTPUT_BYTES,
        )
        total_bytes = sum(size_bytes for _, size_bytes, _ in rows)
        if len(rows) > _LITTLE_OUTPUT_CHUNKS or total_bytes > _LITTLE_OUTPUT_BYTES:
            return None
        order = ChunkOrder()
        stdout = stderr = b""
        for _, _, payload in rows:
            chunk = decode_chunk(payload)
            if chunk and order.admits(chunk) and chunk.attempt == workload.attempt:
                stdout += _bytes_of(chunk, "stdout")
                stderr += _bytes_of(chunk, "stderr")
        return stdout, stderr

    async def last_sequence(self, workload: Workload) -> int:
        """Return the sequence of the workload's latest chunk, or 0 if it has none."""
        return await fetch_number(self._database, _LAST_SEQUENCE, workload.tenant, workload.id)

    async def stream(self, workload: Workload, name: StreamName, through: int, pace: Pace) -> AsyncIterator[bytes]:
        """Yield one stream of the latest attempt, up to the chunk whose sequence is `through`."""
        async for chunk in self.cursor(pace).read(workload, through):
            if chunk.attempt == workload.attempt:
                yield _bytes_of(chunk, name)

    async def long_line(self, workload: Workload, long: LongLine, pace: Pace) -> AsyncIterator[bytes]:
        """Yield the bytes of a line that was too long to be held in memory when the output was cut into lines."""
        cursor = OutputCursor(self._database, pace, after=long.start.sequence - 1)
        offset = long.start.offset
        left_bytes = long.size_bytes
        async for chunk in cursor.read(workload):
            is_at_start = left_bytes == long.size_bytes
            if is_at_start and cursor.sequence != long.start.sequence:
                # The chunk in which the line starts is gone.
                break
            data = _bytes_of(chunk, long.line.stream)[offset : offset + left_bytes]
            offset = 0
            left_bytes -= len(data)
            yield data
            if not left_bytes:
                return
        raise BlobMissing("the output expired while it was being read")


async def _next_chunks(
    database: Database, workload: Workload, *, after: int, through: int, limit: int, max_bytes: int
) -> Sequence[Row]:
    """Return each chunk's sequence, size and payload. The payload is None if it is larger than `max_bytes`."""
    return await database.fetch(_NEXT_CHUNKS, workload.tenant, workload.id, after, through, limit, max_bytes)


def _end_of_output(workload: Workload) -> int:
    """Return the last sequence that counts. A finished workload's output is final, whatever arrives later."""
    return workload.result.output_sequence if workload.finished else UNBOUNDED


def _bytes_of(chunk: Chunk, stream: StreamName) -> bytes:
    return b"".join([to_bytes(part.data) for part in chunk.parts if part.stream == stream])
