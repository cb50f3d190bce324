"""Reads all the messages of one subject without holding them all."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing

from vulcan_events.log.follow import _Consumer
from vulcan_events.log.stream import Message, Stream

_ONE_BY_ONE = 100
_BATCH_BYTES = 2 << 20


async def read_in_batches(stream: Stream, subject: str, after: int) -> AsyncGenerator[list[Message], None]:
    """Make a request for each message, until there are so many that a consumer is worth making. No batch is empty."""
    first: list[Message] = []
    size_bytes = 0
    async for message in stream.read(subject, after):
        first.append(message)
        size_bytes += len(message.data)
        if len(first) >= _ONE_BY_ONE or size_bytes >= _BATCH_BYTES:
            break
    else:
        if first:
            yield first
        return
    last = await stream.last(subject)
    yield first
    if not last or last.seq <= first[-1].seq:
        return
    async with aclosing(_Consumer(stream, asyncio.Event(), subject).batches(first[-1].seq)) as batches:
        async for batch in batches:
            if batch:
                yield batch
                if batch[-1].seq >= last.seq:
                    return
