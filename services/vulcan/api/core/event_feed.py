"""A tenant's events for one reader, in order and without end.

The feed reads the log directly, and then sleeps until the views announce a change. So it costs no JetStream consumer,
and no read while nothing happens.
"""

import math
import time
from collections.abc import AsyncGenerator, AsyncIterator, Sequence

from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan.api.http.identity import Caller
from vulcan_events import key, workflow
from vulcan_events.envelope import Recorded
from vulcan_projections.changes import any_of

# A reader that is further behind than this has a large answer before it.
_FEW_EVENTS = 16
_EVERY_KIND = ""


def hidden_kinds(context: Context, caller: Caller) -> set[str]:
    """Return the kinds of aggregate whose events the caller may not see, although they are its tenant's."""
    hidden = set()
    if not caller.is_admin:
        hidden.add(key.KIND.name)
    if context.workflows.enforces and not context.workflows.is_admin(caller):
        hidden.add(workflow.KIND.name)
    return hidden


async def follow(
    context: Context, tenant: str, kinds: Sequence[str], after: int, aggregate: str = ""
) -> AsyncGenerator[Recorded | None, None]:
    """Yield the events after the sequence `after` until the server stops, and None whenever a heartbeat is due.

    An empty `kinds` means every kind. With `aggregate`, only the events of that aggregate are yielded.
    """
    streams = context.streams
    heartbeat_at = time.monotonic() + streams.heartbeat_s
    may_have_news = True
    with context.views.changes.watch(tenant, *_topics(kinds, aggregate)) as changed:
        while not streams.closing:
            if may_have_news:
                count = 0
                async for recorded in _read_in_order(context, tenant, kinds, after, aggregate):
                    after = recorded.sequence
                    count += 1
                    if count > _FEW_EVENTS:
                        await buffers.before_large_piece()
                    yield recorded
                buffers.release()
            may_have_news = await streams.pause(changed, heartbeat_at - time.monotonic())
            if time.monotonic() >= heartbeat_at:
                heartbeat_at = time.monotonic() + streams.heartbeat_s
                yield None


def _topics(kinds: Sequence[str], aggregate: str) -> list[str]:
    """Return the topics to watch. The empty topic is every change of the tenant's."""
    if kinds and not aggregate:
        return [any_of(kind) for kind in kinds]
    return [aggregate]


async def _read_in_order(
    context: Context, tenant: str, kinds: Sequence[str], after: int, aggregate: str
) -> AsyncIterator[Recorded]:
    """Yield the events that are in the log now, merging one reader for each kind by sequence."""
    readers = [context.log.events.read(tenant, kind, after, aggregate) for kind in kinds or [_EVERY_KIND]]
    # Past the head, one reader could see an event after another has missed an earlier one.
    head = await context.log.events.head() if len(readers) > 1 else math.inf
    upcoming = {}
    for reader in readers:
        if first := await anext(reader, None):
            upcoming[reader] = first
    while upcoming:
        reader = min(upcoming, key=lambda each: upcoming[each].sequence)
        recorded = upcoming.pop(reader)
        if recorded.sequence > head:
            return
        yield recorded
        if following := await anext(reader, None):
            upcoming[reader] = following
