"""Reads the stream of events across aggregates. The commands on one aggregate are in `aggregates`.

NATS numbers the messages of the whole stream, so all events have one order, and a reader's place is one sequence. There
are two ways to read from a place:

- `follow` and `replay` deliver every event, in batches, through a consumer. They outlast outages. The projector, the
  scheduler and subscriptions use them.
- `read` delivers one tenant's events up to the present, with one request for each. It costs nothing to start.

A reader that must not be stale asks for `head` first, and reads at least that far.
"""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

from vulcan_events.envelope import Recorded
from vulcan_events.log.errors import NotFound
from vulcan_events.log.event_messages import PREFIX, Batch, parse, parse_all
from vulcan_events.log.event_stream import EventStream
from vulcan_events.log.follow import follow
from vulcan_events.log.stream import is_id, subject

_MAX_QUOTED_LENGTH = 64


class EventLog:
    """The events of all aggregates, in the order in which they were stored."""

    def __init__(self, stream: EventStream) -> None:
        self.stream = stream

    async def head(self) -> int:
        """Return a sequence that no acknowledged event is past."""
        return (await self.stream.confirm()).last_sequence

    async def locate(self, aggregate: str, kind: str = "*") -> tuple[str, str]:
        """Return the kind and the tenant of the aggregate with this id, or raise NotFound.

        If several have the id, the one that changed last counts.
        """
        message = None
        if is_id(aggregate):
            message = await self.stream.last(subject(f"{PREFIX}.{kind}.*", aggregate))
        if message is None:
            raise NotFound(f"the log has nothing with the id {aggregate[:_MAX_QUOTED_LENGTH]!r}")
        found_kind, tenant, _ = message.subject.split(".")[-3:]
        return found_kind, tenant

    async def follow(self, after: int, nudge: asyncio.Event | None = None) -> AsyncGenerator[Batch, None]:
        """Yield the events after a sequence as they come, without end. Setting `nudge` makes a batch come at once."""
        async with aclosing(follow(self.stream, after, nudge)) as batches:
            async for messages in batches:
                if messages:
                    after = messages[-1].seq
                yield Batch(parse_all(messages), last_sequence=after)

    async def replay(self, after: int, through: int) -> AsyncGenerator[Batch, None]:
        """Yield the events after one sequence, up to and including another."""
        if after >= through:
            return
        async with aclosing(self.follow(after)) as batches:
            async for batch in batches:
                events = [recorded for recorded in batch.events if recorded.sequence <= through]
                yield Batch(events, last_sequence=min(batch.last_sequence, through))
                if batch.last_sequence >= through:
                    return

    async def read(self, tenant: str, kind: str | None, after: int, aggregate: str = "") -> AsyncIterator[Recorded]:
        """Yield a tenant's stored events after a sequence. A `kind` or an `aggregate` narrows them down."""
        of_kind = subject(PREFIX, kind) if kind else f"{PREFIX}.*"
        of_tenant = subject(of_kind, tenant)
        matching = subject(of_tenant, aggregate) if aggregate else f"{of_tenant}.*"
        async for message in self.stream.read(matching, after):
            if recorded := parse(message):
                yield recorded
