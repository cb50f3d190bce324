"""Builds the views again once this release can use events that an earlier projector passed over."""

import asyncio
import logging
from contextlib import aclosing

from vulcan_events.envelope import fact_types
from vulcan_events.log import Log
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.omissions import UNRECORDED, Omission
from vulcan_projections.rebuild import rebuild
from vulcan_projections.views import Views

_FIRST_CHECK_S = 1
_CHECK_INTERVAL_S = 60

logger = logging.getLogger(__name__)


async def keep_healing(log: Log, views: Views) -> None:
    """Check the omissions now and then, and rebuild if that would help. Run this beside the leading projector.

    Readers go on with the earlier views until the new ones are ready.
    """
    await asyncio.sleep(_FIRST_CHECK_S)
    while True:
        try:
            await _heal(log, views)
        except (LogUnavailable, ViewsUnavailable) as error:
            logger.warning("cannot check the views for omitted events", extra={"error": str(error)})
        await asyncio.sleep(_CHECK_INTERVAL_S)


async def _heal(log: Log, views: Views) -> None:
    for omission in await views.omissions.all():
        if await _has_usable_event(log, omission):
            logger.warning("rebuilding the views, which lack events", extra={"from": omission.first_sequence})
            await rebuild(log, views.database)
            views.changes.announce_all()
            logger.info("rebuilt the views")
            return
        if omission.reason == UNRECORDED:
            await views.omissions.forget(omission)


async def _has_usable_event(log: Log, omission: Omission) -> bool:
    """Return whether building the views again would put in something that they lack."""
    if omission.reason == UNRECORDED:
        return await _has_later_format(log, omission)
    if omission.reason == "illegal":
        return False
    # The events of one omission are all of one type, so its first and its last stand for the rest.
    for sequence in {omission.first_sequence, omission.last_sequence}:
        async with aclosing(log.events.replay(sequence - 1, sequence)) as batches:
            async for batch in batches:
                if any(recorded.event.fact() for recorded in batch.events):
                    return True
    return False


async def _has_later_format(log: Log, stretch: Omission) -> bool:
    """Return whether the stretch has an event that format 1 lacks. A rebuild then uses it, or at least records it."""
    of_format_1 = {(fact.type, fact.version) for fact in fact_types() if fact.since_format == 1}
    async with aclosing(log.events.replay(stretch.first_sequence - 1, stretch.last_sequence)) as batches:
        async for batch in batches:
            if any((each.event.type, each.event.version) not in of_format_1 for each in batch.events):
                return True
    return False
