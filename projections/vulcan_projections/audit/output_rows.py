"""Compares the output view with the chunks that the log retains."""

from collections.abc import AsyncIterator, Sequence
from contextlib import aclosing

from vulcan_events import workload
from vulcan_events.log import Log
from vulcan_events.log.output import StoredChunk
from vulcan_projections import output
from vulcan_projections.audit.histories import name_of
from vulcan_projections.views import Views

_CHUNKS_BETWEEN = """
    SELECT sequence, tenant, aggregate_id, chunk FROM @output_chunks
    WHERE sequence > $1 AND sequence <= $2
"""


class OutputRows:
    def __init__(self, log: Log, views: Views) -> None:
        self._log = log
        self._views = views
        # This many of the log's chunks have been compared.
        self.chunks = 0

    async def findings(self) -> AsyncIterator[str]:
        """Yield a line for each chunk that differs, as far as the view has got now."""
        await self._views.output_applied.reload()
        end = min(self._views.output_applied.sequence, await self._log.output.head())
        checked = max(0, await self._first_retained() - 1)
        if checked >= end:
            return
        async with aclosing(self._log.output.follow(checked)) as batches:
            async for chunks, reached in batches:
                for finding in await self._compare(chunks, after=checked, through=min(reached, end)):
                    yield finding
                checked = reached
                if checked >= end:
                    return

    async def _compare(self, chunks: Sequence[StoredChunk], *, after: int, through: int) -> list[str]:
        logged = {
            (chunk.sequence, chunk.tenant, chunk.aggregate, chunk.payload)
            for chunk in output.viewed(chunks)
            if chunk.sequence <= through
        }
        viewed = {tuple(row) for row in await self._views.database.fetch(_CHUNKS_BETWEEN, after, through)}
        self.chunks += len(logged)
        differing = {(sequence, tenant, workload_id) for sequence, tenant, workload_id, _ in logged ^ viewed}
        if not differing:
            return []
        # A chunk that has expired meanwhile may be gone from only one of the two.
        first_retained = await self._first_retained()
        found = []
        for sequence, tenant, workload_id in sorted(differing):
            if sequence >= first_retained:
                name = name_of(workload.KIND.name, tenant, workload_id)
                found.append(f"{name}: its output chunk {sequence} differs between the view and the log")
        return found

    async def _first_retained(self) -> int:
        return (await self._log.output.stream.info()).first_sequence
