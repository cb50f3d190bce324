"""Following the events from Python, from a place in the log that survives restarts."""

from collections.abc import AsyncGenerator, Collection
from contextlib import aclosing, suppress

from msgspec import Struct

from vulcan_events.envelope import Event, Fact
from vulcan_events.log import open_log
from vulcan_events.log.connection import Connection
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.stream import is_token


class Delivery(Struct, frozen=True):
    """An event that a subscription yields, with its sequence in the log and its decoded data."""

    sequence: int
    event: Event
    # This is `event.data` as its own type, such as `vulcan_events.workload.Failed`. It is None for a type that this
    # release does not know.
    fact: Fact | None


async def subscribe(
    nats: Connection | str, name: str, *, tenant: str | None = None, types: Collection[str] = ()
) -> AsyncGenerator[Delivery, None]:
    """Yield the events in order and without end, from where the subscription called `name` left off.

    `nats` is a URL or a Connection. With `tenant` or `types`, only the events of that tenant or of those types come.

    An event counts as handled once the next one is asked for. So the last one comes again after the generator is
    closed, and up to 500 do after a crash: make handling idempotent on `sequence`.
    """
    bookmark = f"subscription-{name}"
    if not is_token(bookmark):
        raise ValueError("a subscription's name is up to 51 letters, digits, '_' or '-'")
    async with open_log(nats) as log:
        saved = await log.bookmarks.get(bookmark, 0)
        handled = saved

        async def save() -> None:
            nonlocal saved
            if handled == saved:
                return
            with suppress(LogUnavailable):
                await log.bookmarks.set(bookmark, handled)
                saved = handled

        try:
            async with aclosing(log.events.follow(handled)) as batches:
                async for batch in batches:
                    for recorded in batch.events:
                        if _is_wanted(recorded.event, tenant, types):
                            yield Delivery(recorded.sequence, recorded.event, recorded.event.fact())
                        handled = recorded.sequence
                    await save()
        finally:
            await save()


def _is_wanted(event: Event, tenant: str | None, types: Collection[str]) -> bool:
    if tenant is not None and event.tenant != tenant:
        return False
    return not types or event.type in types
