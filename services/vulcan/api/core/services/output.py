"""A service's output, read from the log as lines. Only the newest output is retained."""

from collections.abc import AsyncIterator, Iterator
from itertools import chain

from vulcan.api.http import buffers
from vulcan_events import service_log
from vulcan_events.content import to_bytes
from vulcan_events.envelope import Event
from vulcan_events.log import Log
from vulcan_events.output import Chunk, Line, LineSplitter

_FEW_BYTES = 4 << 10


class NumberedLines:
    """A reader of one service's lines from the number `first` on. Each read goes on where the one before ended.

    No count from the first line would survive the dropping of old ones. So the numbers of a chunk's lines start at the
    chunk's sequence times the most lines that a chunk can have. They rise, and have gaps.
    """

    def __init__(self, log: Log, tenant: str, output_id: str, first: int) -> None:
        self._log = log
        self._tenant = tenant
        self._output_id = output_id
        self._first = first
        self._after = max(0, first // service_log.CHUNK_BYTES - 1)

    async def read(self) -> AsyncIterator[tuple[int, Line]]:
        """Yield each new line with its number."""
        async for sequence, chunk in _chunks(self._log, self._tenant, self._output_id, self._after):
            self._after = sequence
            for number, line in enumerate(_lines(chunk), sequence * service_log.CHUNK_BYTES):
                if number >= self._first:
                    yield number, line


async def written_lines(log: Log, event: Event, written: service_log.Written) -> AsyncIterator[Line]:
    """Yield the lines that an event announced, as far as they are still retained."""
    async for sequence, chunk in _chunks(log, event.tenant, event.aggregate, written.after):
        if sequence > written.through:
            return
        for line in _lines(chunk):
            yield line


async def _chunks(log: Log, tenant: str, output_id: str, after: int) -> AsyncIterator[tuple[int, Chunk]]:
    """Yield a service's chunks after a sequence. Past the first few bytes, each waits for room in the buffers."""
    size_bytes = 0
    async for sequence, chunk in log.output.read(tenant, output_id, after):
        size_bytes += sum(len(to_bytes(part.data)) for part in chunk.parts)
        if size_bytes > _FEW_BYTES:
            await buffers.before_large_piece()
        yield sequence, chunk


def _lines(chunk: Chunk) -> Iterator[Line]:
    """Yield the lines of a service's chunk, which ends where a line does."""
    splitter = LineSplitter()
    for batch in chain(splitter.feed(chunk), splitter.close()):
        assert isinstance(batch, list), "this splitter keeps lines of any length"
        yield from batch
