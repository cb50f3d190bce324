"""The output stream: programs' output in chunks, one subject per workload."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

import msgspec
from msgspec import Struct

from vulcan_events.log.follow import follow
from vulcan_events.log.stream import Stream, is_token, subject
from vulcan_events.output import Chunk, decode_chunk

PREFIX = "vulcan.logs"


class StoredChunk(Struct, frozen=True):
    tenant: str
    aggregate: str
    sequence: int
    payload: bytes


class OutputLog:
    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    async def append(self, tenant: str, aggregate: str, chunk: Chunk) -> int:
        """Safe to repeat: readers drop a chunk whose attempt and index they have passed."""
        return await self.stream.append(subject(PREFIX, tenant, aggregate), msgspec.json.encode(chunk))

    async def last_sequence(self, tenant: str, aggregate: str) -> int:
        message = await self.stream.last(subject(PREFIX, tenant, aggregate))
        return message.seq if message else 0

    async def read(self, tenant: str, aggregate: str, after: int) -> AsyncIterator[tuple[int, Chunk]]:
        async for message in self.stream.read(subject(PREFIX, tenant, aggregate), after):
            if chunk := decode_chunk(message.data):
                yield message.seq, chunk

    async def trim(self, tenant: str, aggregate: str, keep: int) -> None:
        await self.stream.call("STREAM.PURGE", {"filter": subject(PREFIX, tenant, aggregate), "keep": keep})

    async def head(self) -> int:
        """The sequence of the newest chunk that is still stored."""
        message = await self.stream.last(f"{PREFIX}.>")
        return message.seq if message else 0

    async def follow(self, after: int) -> AsyncGenerator[tuple[list[StoredChunk], int], None]:
        """Batches of chunks, each with the sequence that it reaches."""
        async with aclosing(follow(self.stream, after)) as batches:
            async for messages in batches:
                chunks = []
                for message in messages:
                    tenant, _, aggregate = message.subject.removeprefix(f"{PREFIX}.").partition(".")
                    if is_token(tenant) and is_token(aggregate):
                        chunks.append(StoredChunk(tenant, aggregate, message.seq, message.data))
                yield chunks, messages[-1].seq
