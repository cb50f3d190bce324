"""Reads a workload's live input back from its events."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from vulcan_events.content import to_bytes
from vulcan_events.live_input import InputSent
from vulcan_events.log import Log
from vulcan_events.long_work import paced


class InputReader:
    """A place in the writes to one workload's stdin. After any error, reading again goes on from the same place."""

    def __init__(self, log: Log, tenant: str, workload_id: str) -> None:
        self._log = log
        self._tenant = tenant
        self._workload_id = workload_id
        self._sequence = 0
        # Whether the write that ends stdin has been read.
        self.is_at_end = False

    async def writes(self) -> AsyncGenerator[InputSent, None]:
        """Yield the writes that are stored and still unread. One counts as read once the next is asked for."""
        async with aclosing(self._log.workloads.batches(self._tenant, self._workload_id, self._sequence)) as batches:
            async for batch in batches:
                async for recorded in paced(batch.events):
                    fact = recorded.event.fact()
                    if isinstance(fact, InputSent):
                        yield fact
                        self.is_at_end = fact.closes
                    self._sequence = recorded.sequence

    async def contents(self) -> AsyncGenerator[bytes, None]:
        """Yield the bytes of each write that `writes` would. Raise BlobMissing if one of them is no longer stored."""
        async with aclosing(self.writes()) as writes:
            async for sent in writes:
                yield await self._log.blobs.get(sent.blob) if sent.blob else to_bytes(sent.data)
