"""The projector role, which is the only writer of the views.

It follows two streams, the events and the output, and each has its own checkpoint. For a batch of messages it asks
every view for its writes, and commits them in the transaction that moves the checkpoint. That fails if another
projector has moved the checkpoint first, so each message is applied once.

Events are collected for a moment before they are committed, so that a short workload costs one transaction. They are
committed at once if somebody is waiting for them.
"""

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
from vulcan_projections.changes import ANY_EVENT, any_of, topics_of
from vulcan_projections.checkpoints import Checkpoint, Overtaken
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.omissions import Omitted
from vulcan_projections.relay import Moved, Relay
from vulcan_projections.views import Views

# Events wait this long for more, unless a reader waits.
_LINGER_S = 0.1
# A timer can fire a little early, and the deadline must have passed when it does.
_TIMER_SLACK_S = 0.002
# These are the events for which a request that watches one aggregate waits.
_AWAITED_TYPES = {Completed.type, Failed.type, Killed.type, service.Started.type}
_EXPECTED_OUTPUT_LAG_S = 1
_EXPIRY_INTERVAL_S = 5

logger = logging.getLogger(__name__)


class _Pending:
    """The events that have been read but not committed. It sets `nudge` when they have waited long enough."""

    def __init__(self, nudge: asyncio.Event) -> None:
        self.events: list[Recorded] = []
        self._deadline = time.monotonic() + _LINGER_S
        self._timer = asyncio.get_running_loop().call_later(_LINGER_S + _TIMER_SLACK_S, nudge.set)

    def is_due(self) -> bool:
        return len(self.events) >= BATCH_MESSAGES or time.monotonic() >= self._deadline

    def stop_timer(self) -> None:
        self._timer.cancel()


class Projector:
    def __init__(self, log: Log, views: Views, relay: Relay | None = None) -> None:
        self._relay = relay or Relay(log, views)
        self._log = log
        self._views = views

    async def project_events(self) -> None:
        """Apply the events as they arrive, until cancelled."""
        await self._apply_with_retries(self._views.events_applied, self._apply_events)

    async def project_output(self) -> None:
        """Apply the chunks of output as they arrive, until cancelled."""
        await self._apply_with_retries(self._views.output_applied, self._apply_output)

    async def expire_output(self) -> None:
        """Drop from the view the output that the log no longer retains, until cancelled."""
        while True:
            with suppress(LogUnavailable, ViewsUnavailable):
                first_retained = (await self._log.output.stream.info()).first_sequence
                while first_retained > 1 and await self._views.output.expire(before=first_retained):  # noqa: ASYNC110
                    await asyncio.sleep(0)
            await asyncio.sleep(_EXPIRY_INTERVAL_S)

    async def _apply_with_retries(self, checkpoint: Checkpoint, apply: Callable[[int], Awaitable[None]]) -> None:
        """Run `apply` from the stored checkpoint, and start again from there whenever a commit fails."""
        logged_problem = ""
        while True:
            try:
                await checkpoint.reload()
                logged_problem = ""
                # Another projector may have changed anything meanwhile.
                self._views.changes.announce_all()
                await apply(checkpoint.sequence)
            except Overtaken:
                continue
            except ViewsUnavailable as error:
                if str(error) != logged_problem:
                    logged_problem = str(error)
                    logger.warning("cannot write the views", extra={"error": logged_problem})
                await asyncio.sleep(RETRY_DELAY_S)

    async def _apply_events(self, applied: int) -> None:
        checkpoint = self._views.events_applied
        pending: _Pending | None = None
        await self._views.omissions.take_over(applied)
        # A nudge makes a batch arrive at once, even an empty one.
        async with aclosing(self._log.events.follow(applied, checkpoint.nudge)) as batches:
            async for batch in batches:
                if batch.last_sequence == applied:
                    continue
                if pending is None:
                    pending = _Pending(checkpoint.nudge)
                pending.events += batch.events
                is_wanted = checkpoint.wanted > applied
                if is_wanted or pending.is_due() or any(map(self._is_awaited, batch.events)):
                    pending.stop_timer()
                    await self._commit_events(pending.events, applied, batch.last_sequence)
                    applied = batch.last_sequence
                    pending = None

    def _is_awaited(self, recorded: Recorded) -> bool:
        """Return whether a watcher may be waiting for this event."""
        event = recorded.event
        changes = self._views.changes
        if changes.is_watched(event.tenant, ANY_EVENT) or changes.is_watched(event.tenant, any_of(event.kind)):
            return True
        if event.type in _AWAITED_TYPES:
            # It is not known what the readers in other processes watch.
            return self._relay.has_remote_readers() or changes.is_watched(event.tenant, event.aggregate)
        return workflows.changes_header(event)

    async def _commit_events(self, events: list[Recorded], start: int, end: int) -> None:
        views = self._views
        omitted = Omitted(events)
        of_workloads = await views.workloads.project(events, omitted.add)
        await self._await_output(of_workloads.output_sequence)
        of_sandboxes = await views.sandboxes.project(events, omitted.add)
        of_services = await views.services.project(events, omitted.add)
        of_workflows = workflows.project(events)
        writes = [*of_workloads.writes, of_sandboxes, of_services, *of_workflows.writes, *omitted.writes(end)]
        await views.events_applied.advance(start, end, writes)
        topics = {topic for recorded in events for topic in topics_of(recorded.event)}
        await self._relay.tell(Moved("events", start, end, topics | of_workflows.topics))

    async def _apply_output(self, applied: int) -> None:
        async with aclosing(self._log.output.follow(applied)) as batches:
            async for chunks, reached in batches:
                await self._views.output_applied.advance(applied, reached, [output.project(chunks)])
                topics = {(chunk.tenant, chunk.aggregate) for chunk in chunks}
                await self._relay.tell(Moved("output", applied, reached, topics))
                applied = reached

    async def _await_output(self, sequence: int) -> None:
        """Wait for the output up to `sequence`. A workload is seen as finished only when all of it can be read."""
        checkpoint = self._views.output_applied
        while checkpoint.sequence < sequence:
            try:
                async with asyncio.timeout(_EXPECTED_OUTPUT_LAG_S):
                    await checkpoint.reach(sequence)
            except TimeoutError:
                # An event may name output that was deleted or never written.
                sequence = min(sequence, await persistently(self._log.output.head))
