"""A tenant's events for one reader, in order and for ever. It costs no consumer, and no read while nothing happens."""

import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence

from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan_events.envelope import Recorded
from vulcan_projections.changes import any_of

# A reader that is further behind than this has a large answer before it.
_FEW_EVENTS = 16


async def follow(
    context: Context, tenant: str, kinds: Sequence[str], after: int, aggregate: str = ""
) -> AsyncGenerator[Recorded | None, None]:
    """Of those kinds, or with none of all; and with `aggregate` only its. None is for a heartbeat."""
    streams, spoke_at, fresh = context.streams, time.monotonic(), True
    topics = [aggregate] if aggregate or not kinds else list(map(any_of, kinds))
    with context.views.changes.watch(tenant, *topics) as changed:
        while not streams.closing:
            if fresh:
                count = 0
                async for recorded in _since(context, tenant, kinds, after, aggregate):
                    after, count = recorded.sequence, count + 1
                    if count > _FEW_EVENTS:
                        await buffers.before_large_piece()
                    yield recorded
                buffers.release()
            fresh = await streams.pause(changed, spoke_at + streams.heartbeat_s - time.monotonic())
            if time.monotonic() >= spoke_at + streams.heartbeat_s:
                spoke_at = time.monotonic()
                yield None


async def _since(
    context: Context, tenant: str, kinds: Sequence[str], after: int, aggregate: str
) -> AsyncIterator[Recorded]:
    readers = [context.log.events.read(tenant, kind, after, aggregate) for kind in kinds or [""]]
    # Past the head, one reader could see an event after the other has missed an earlier one.
    head = await context.log.events.head() if len(readers) > 1 else 2**63
    upcoming = {reader: recorded for reader in readers if (recorded := await anext(reader, None))}
    while upcoming:
        reader = min(upcoming, key=lambda each: upcoming[each].sequence)
        if (recorded := upcoming.pop(reader)).sequence > head:
            return
        yield recorded
        if following := await anext(reader, None):
            upcoming[reader] = following
