"""Following the events from Python, with a place that survives restarts."""

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress

from msgspec import Struct

from vulcan_events.envelope import Event, Fact
from vulcan_events.log import open_log
from vulcan_events.log.connection import Connection
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.stream import is_token


class Delivery(Struct, frozen=True):
    sequence: int
    event: Event
    # `event.data` as its type from `vulcan_events.workload`; None for a type that this release does not know.
    fact: Fact | None


async def subscribe(
    nats: Connection | str, name: str, *, tenant: str | None = None, types: Collection[str] = ()
) -> AsyncGenerator[Delivery, None]:
    """Every event in order, from where the subscription `name` left off, for ever.

    An event counts as handled once the next one is asked for. So the last one comes again after the
    generator is closed, and up to 500 do after a crash: make handling idempotent on `sequence`.
    """
    if not is_token(bookmark := f"subscription-{name}"):
        raise ValueError("a subscription's name is up to 51 letters, digits, '_' or '-'")
    async with open_log(nats) as log:
        handled = saved = await log.bookmarks.get(bookmark, 0)

        async def save() -> None:
            nonlocal saved
            with suppress(LogUnavailable):
                if handled != saved:
                    await log.bookmarks.set(bookmark, handled)
                    saved = handled

        try:
            async with aclosing(log.events.follow(handled)) as batches:
                async for batch in batches:
                    for recorded in batch.events:
                        event = recorded.event
                        if tenant in (None, event.tenant) and (not types or event.type in types):
                            yield Delivery(recorded.sequence, event, event.fact())
                        handled = recorded.sequence
                    await save()
        finally:
            await save()
