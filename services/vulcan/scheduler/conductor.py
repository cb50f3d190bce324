"""Keeps one task going for each workflow whose jobs Vulcan itself runs.

The task sleeps until something happens to its workflow or to one of its workloads, and then takes one step of the
`WorkflowRun`. After an error it pauses and steps again. If unexpected errors go on for about a minute, it ends the run.
"""

import asyncio
import logging
from collections.abc import Callable

from vulcan.scheduler.workflow_run import WorkflowRun
from vulcan.scheduler.workflow_submitter import Submitter, internal_error
from vulcan.server.settings import Settings
from vulcan.tasks import Tasks
from vulcan_events import backoff
from vulcan_events.envelope import Event, Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable
from vulcan_events.quota import Quota
from vulcan_events.workflow import facts
from vulcan_events.workload import Workload

ACTOR = "scheduler"
# A key is a tenant and the id of one of its workflows.
Key = tuple[str, int]
# The delay doubles after each unexpected error. After this many in a row, which take about a minute, the run is ended.
_MAX_FAILURES = 9
_MAX_DELAY_S = 30

logger = logging.getLogger(__name__)


class Conductor:
    """The runs of workflows that this scheduler advances. None of them takes a step until `leading` is set."""

    def __init__(self, log: Log, settings: Settings, quota_of: Callable[[str], Quota], leading: asyncio.Event) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._leading = leading
        self._tasks = Tasks()
        self.runs: dict[Key, WorkflowRun] = {}
        log.workflows.configure(settings.workflow_bounds, settings.workflow_cache_bytes)

    def take_up(self, key: Key, origin: Origin | None = None) -> None:
        """Make a workflow's run take a step, and first start its task if it has none."""
        if key not in self.runs:
            tenant, workflow_id = key
            if origin is None:
                origin = Origin(ACTOR)
            submitter = Submitter(self._log, self._settings, self._quota_of, tenant, workflow_id, origin)
            self.runs[key] = WorkflowRun(self._log, submitter, tenant, workflow_id, origin)
            self._tasks.spawn(self._conduct(key))
        self.runs[key].wake.set()

    def note(self, event: Event) -> None:
        """Take note of a workflow's event: the start of a run, or someone else's change to one that is under way."""
        key = _key(event.tenant, event.aggregate)
        is_changed_by_another = key in self.runs and event.actor != ACTOR
        if event.type == facts.RunStarted.type or is_changed_by_another:
            self.take_up(key, Origin(ACTOR, event.trace))

    def note_end(self, workload: Workload) -> None:
        """Take note of the end of any workload, in case it ran a workflow's job."""
        run = self.runs.get(_key(workload.tenant, workload.labels.get("workflow", "")))
        if run is not None:
            run.note_end(workload)

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _conduct(self, key: Key) -> None:
        run = self.runs[key]
        await self._leading.wait()
        try:
            # A run that is over may have been woken again, by the start of the next.
            while run.wake.is_set() or not run.is_over:
                await run.wake.wait()
                await self._step_until_done(key, run)
        finally:
            del self.runs[key]

    async def _step_until_done(self, key: Key, run: WorkflowRun) -> None:
        """Take one step, again and again if it fails. Once it has failed too often, end the run instead."""
        tenant, workflow_id = key
        failures = 0
        cause = ""
        while True:
            run.wake.clear()
            try:
                if failures >= _MAX_FAILURES:
                    await run.give_up(cause)
                else:
                    await run.step()
                return
            except LogUnavailable:
                delay_s = RETRY_DELAY_S
            except Exception as error:
                logger.exception("cannot advance a workflow", extra={"tenant": tenant, "workflow": workflow_id})
                delay_s = backoff.pause_s(failures, RETRY_DELAY_S, _MAX_DELAY_S)
                failures += 1
                cause = internal_error(error)
            run.must_survey = True
            await asyncio.sleep(delay_s)


def _key(tenant: str, workflow_id: str) -> Key:
    """Return the key of a workflow. A text that is not a number gets the id 0, which no workflow has."""
    return tenant, int(workflow_id) if workflow_id.isdecimal() else 0
