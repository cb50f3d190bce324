"""The output stream: programs' output in chunks, with one subject for each workload and for each service's output."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

import msgspec
from msgspec import Struct

from vulcan_events.log.follow import follow
from vulcan_events.log.stream import Message, Stream, is_token, subject
from vulcan_events.output import Chunk, decode_chunk

PREFIX = "vulcan.logs"


class StoredChunk(Struct, frozen=True):
    """A chunk that has not been decoded, with its owner and its sequence in the output stream."""

    tenant: str
    aggregate: str
    sequence: int
    payload: bytes


class OutputLog:
    """The output of all programs."""

    def __init__(self, stream: Stream) -> None:
        self.stream = stream

    async def append(self, tenant: str, aggregate: str, chunk: Chunk) -> int:
        """Store a chunk and return its sequence. This is safe to repeat, since readers drop a chunk they have seen."""
        return await self.stream.append(subject(PREFIX, tenant, aggregate), msgspec.json.encode(chunk))

    async def last_sequence(self, tenant: str, aggregate: str) -> int:
        """Return the sequence of the aggregate's last chunk, or 0 if it has none."""
        message = await self.stream.last(subject(PREFIX, tenant, aggregate))
        return message.seq if message else 0

    async def read(self, tenant: str, aggregate: str, after: int) -> AsyncIterator[tuple[int, Chunk]]:
        """Yield the aggregate's stored chunks after a sequence, each with its own sequence."""
        async for message in self.stream.read(subject(PREFIX, tenant, aggregate), after):
            if chunk := decode_chunk(message.data):
                yield message.seq, chunk

    async def trim(self, tenant: str, aggregate: str, keep: int) -> None:
        """Delete all but the aggregate's newest `keep` chunks."""
        await self.stream.call("STREAM.PURGE", {"filter": subject(PREFIX, tenant, aggregate), "keep": keep})

    async def head(self) -> int:
        """Return the sequence of the newest chunk that is still stored, or 0 if there is none."""
        message = await self.stream.last(f"{PREFIX}.>")
        return message.seq if message else 0

    async def follow(self, after: int) -> AsyncGenerator[tuple[list[StoredChunk], int], None]:
        """Yield all chunks after a sequence in batches, without end. Each batch comes with the sequence it reaches."""
        async with aclosing(follow(self.stream, after)) as batches:
            async for messages in batches:
                yield _stored_chunks(messages), messages[-1].seq


def _stored_chunks(messages: list[Message]) -> list[StoredChunk]:
    """Return the messages as chunks, without those whose subject does not name a tenant and an aggregate."""
    chunks = []
    for message in messages:
        tenant, _, aggregate = message.subject.removeprefix(f"{PREFIX}.").partition(".")
        if is_token(tenant) and is_token(aggregate):
            chunks.append(StoredChunk(tenant, aggregate, message.seq, message.data))
    return chunks
