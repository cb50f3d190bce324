"""The projector role: the only writer of the views."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress

from vulcan_events import service
from vulcan_events.envelope import Recorded
from vulcan_events.log import Log
from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable, persistently
from vulcan_events.log.follow import BATCH_MESSAGES
from vulcan_events.workload import Completed, Failed, Killed
from vulcan_projections import output, workflows
from vulcan_projections.changes import any_of, topics_of
from vulcan_projections.checkpoints import Checkpoint, Overtaken
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.omissions import Omitted
from vulcan_projections.relay import Moved, Relay
from vulcan_projections.views import Views

# Events wait this long for more, unless a reader waits. A short workload then costs one transaction.
_LINGER_S = 0.1
_AWAITED = {Completed.type, Failed.type, Killed.type, service.Started.type}
_EXPECTED_OUTPUT_LAG_S = 1
_EXPIRY_S = 5

logger = logging.getLogger(__name__)


class Projector:
    def __init__(self, log: Log, views: Views, relay: Relay | None = None) -> None:
        self._relay = relay or Relay(log, views)
        self._log = log
        self._views = views

    async def project_events(self) -> None:
        await self._keep_going(self._views.events_applied, self._apply_events)

    async def project_output(self) -> None:
        await self._keep_going(self._views.output_applied, self._apply_output)

    async def expire_output(self) -> None:
        """The views keep no output that the log has dropped."""
        while True:
            with suppress(LogUnavailable, ViewsUnavailable):
                first = (await self._log.output.stream.info()).first_sequence
                while first > 1 and await self._views.output.expire(first):  # noqa: ASYNC110
                    await asyncio.sleep(0)
            await asyncio.sleep(_EXPIRY_S)

    async def _keep_going(self, checkpoint: Checkpoint, apply: Callable[[int], Awaitable[None]]) -> None:
        problem = ""
        while True:
            try:
                await checkpoint.reload()
                problem = ""
                self._views.changes.announce_all()
                await apply(checkpoint.sequence)
            except Overtaken:
                continue
            except ViewsUnavailable as error:
                if problem != str(error):
                    logger.warning("cannot write the views", extra={"error": (problem := str(error))})
                await asyncio.sleep(RETRY_DELAY_S)

    async def _apply_events(self, applied: int) -> None:
        checkpoint, held = self._views.events_applied, list[Recorded]()
        deadline = 0.0
        await self._views.omissions.take_over(applied)
        async with aclosing(self._log.events.follow(applied, checkpoint.nudge)) as batches:
            async for batch in batches:
                if batch.last_sequence == applied:
                    continue
                held += batch.events
                if not deadline:
                    deadline = time.monotonic() + _LINGER_S
                    timer = asyncio.get_running_loop().call_later(_LINGER_S + 0.002, checkpoint.nudge.set)
                urgent = checkpoint.wanted > applied or any(map(self._is_awaited, batch.events))
                if urgent or len(held) >= BATCH_MESSAGES or time.monotonic() >= deadline:
                    timer.cancel()
                    await self._commit(held, applied, batch.last_sequence)
                    applied, held, deadline = batch.last_sequence, [], 0.0

    def _is_awaited(self, recorded: Recorded) -> bool:
        event, watched = recorded.event, self._views.changes.is_watched
        awaited = self._relay.has_audience() or watched(event.tenant, event.aggregate)
        streamed = watched(event.tenant, "") or watched(event.tenant, any_of(event.kind))
        return streamed or (event.type in _AWAITED and awaited) or bool(workflows.headers_changed([recorded]))

    async def _commit(self, events: list[Recorded], start: int, end: int) -> None:
        views, omitted = self._views, Omitted(events)
        projected = await views.workloads.project(events, omitted.add)
        await self._await_output(projected.output_sequence)
        listed = [await view.project(events, omitted.add) for view in (views.sandboxes, views.services)]
        writes = [*projected.writes, *listed, *workflows.project(events), *omitted.writes(end)]
        await views.events_applied.advance(start, end, writes)
        topics = {topic for each in events for topic in topics_of(each.event)}
        topics |= workflows.headers_changed(events)
        await self._relay.tell(Moved("events", start, end, topics))

    async def _apply_output(self, applied: int) -> None:
        async with aclosing(self._log.output.follow(applied)) as batches:
            async for chunks, reached in batches:
                await self._views.output_applied.advance(applied, reached, [output.project(chunks)])
                await self._relay.tell(Moved("output", applied, reached, {(c.tenant, c.aggregate) for c in chunks}))
                applied = reached

    async def _await_output(self, sequence: int) -> None:
        """A workload is seen as finished only when all of its output can be read."""
        applied = self._views.output_applied
        while applied.sequence < sequence:
            try:
                async with asyncio.timeout(_EXPECTED_OUTPUT_LAG_S):
                    await applied.reach(sequence)
            except TimeoutError:
                # An event may name output that was deleted or never written.
                sequence = min(sequence, await persistently(self._log.output.head))
