"""Runs the jobs of workflows as workloads.

A job's claim names its workload before that exists. So after any crash, looking at each running job's workload
tells whether it must still be made, is to be waited for, or has ended.
"""

import asyncio
import itertools
import logging
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from msgspec.structs import replace
from ulid import ULID

from vulcan.catalog.routing import Router, Unroutable
from vulcan.server.settings import Settings
from vulcan.tasks import Tasks
from vulcan.workflows import programs
from vulcan.workflows.programs import CannotRun, Ended, Runnable, Unrecordable
from vulcan_events import backoff
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Event, Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import RETRY_DELAY_S, BlobMissing, Conflict, LogUnavailable
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.program import output_artifact
from vulcan_events.quota import Quota
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.state import ACTIVE
from vulcan_events.workload import Workload

ACTOR = "scheduler"
Key = tuple[str, int]
# The delay doubles after each unexpected error. After this many in a row, which take about a minute, the run is ended.
_MAX_FAILURES = 9
_MAX_DELAY_S = 30
# How much of programs is made on the event loop, and how much of programs or of user data is held at once.
_BYTES_ON_THE_LOOP, _BYTES_AT_ONCE = 256 << 10, 4 << 20
_SUBMITTED_AT_ONCE = 64

logger = logging.getLogger(__name__)


class _Prepared(NamedTuple):
    workload_id: str
    job_id: int
    job_name: str
    # Or why it cannot run.
    runnable: Runnable | str


class _Progress(NamedTuple):
    is_over: bool
    # The jobs that are running, by workload.
    running: dict[str, int]
    prepared: list[_Prepared]


class Conductor:
    def __init__(self, log: Log, settings: Settings, quota_of: Callable[[str], Quota], leading: asyncio.Event) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._leading = leading
        self._tasks = Tasks()
        self.runs: dict[Key, _Run] = {}
        log.workflows.configure(settings.workflow_bounds, settings.workflow_cache_bytes)

    def take_up(self, key: Key, origin: Origin | None = None) -> None:
        if key not in self.runs:
            self.runs[key] = _Run(self._log, self._settings, self._quota_of, key, origin or Origin(ACTOR))
            self._tasks.spawn(self._conduct(key))
        self.runs[key].wake.set()

    def note(self, event: Event) -> None:
        """Take note of a workflow's event."""
        key = (event.tenant, int(event.aggregate) if event.aggregate.isdecimal() else 0)
        if event.type == facts.RunStarted.type or (key in self.runs and event.actor != ACTOR):
            self.take_up(key, Origin(ACTOR, event.trace))

    def note_end(self, workload: Workload) -> None:
        label = workload.labels.get("workflow", "")
        if (
            run := self.runs.get((workload.tenant, int(label) if label.isdecimal() else 0))
        ) and workload.id in run.jobs:
            run.ended[workload.id] = workload
            run.wake.set()

    async def close(self) -> None:
        await self._tasks.cancel()

    async def _conduct(self, key: Key) -> None:
        run = self.runs[key]
        await self._leading.wait()
        failures, cause = 0, ""
        try:
            while run.wake.is_set() or not run.is_over:
                await run.wake.wait()
                run.wake.clear()
                try:
                    if failures >= _MAX_FAILURES:
                        await run.give_up(cause)
                    else:
                        await run.step()
                    failures = 0
                    continue
                except LogUnavailable:
                    delay_s = RETRY_DELAY_S
                except Exception as error:
                    logger.exception("cannot advance a workflow", extra={"tenant": key[0], "workflow": key[1]})
                    delay_s = backoff.pause_s(failures, RETRY_DELAY_S, _MAX_DELAY_S)
                    failures, cause = failures + 1, _internal(error)
                run.is_unsure = True
                await asyncio.sleep(delay_s)
                run.wake.set()
        finally:
            del self.runs[key]


class _Run:
    def __init__(
        self, log: Log, settings: Settings, quota_of: Callable[[str], Quota], key: Key, origin: Origin
    ) -> None:
        self._log = log
        self._settings = settings
        self._quota_of = quota_of
        self._router = Router(settings)
        self._tenant, self._id = key
        self._origin = origin
        self._outcomes: dict[str, Ended] = {}
        self.wake = asyncio.Event()
        # By workload.
        self.jobs: dict[str, int] = {}
        self.ended: dict[str, Workload] = {}
        # At first, and after a write that may or may not have landed.
        self.is_unsure = True
        self.is_over = False

    async def step(self) -> None:
        try:
            if self.is_unsure:
                await self._survey()
            await self._collect_outcomes()
            progress = await self._record_progress()
            await self._keep_only(progress.running)
            await self._submit_all(progress)
            self.is_over = progress.is_over
        except NotFound:
            await self._keep_only({})
            self.is_over = True

    async def give_up(self, cause: str) -> None:
        """End a run that cannot be advanced. Its running jobs fail with the cause, and it can be resumed."""

        def end(draft: Draft) -> None:
            for job_id in _running(draft.workflow).values():
                graph.abandon(draft, job_id, f"the run was ended by an {cause}")
            draft.header = replace(draft.header, conducted=0)

        with suppress(NotFound):
            await self._log.workflows.change(self._tenant, self._id, self._origin, facts.Progressed, end, its_result)
        await self._keep_only({})
        self.ended.clear()
        self.is_over = True

    async def _survey(self) -> None:
        def with_workloads(workflow: Workflow) -> dict[str, int]:
            unfinished = (job_id for job_id, status in workflow.status.items() if status in ("running", "canceled"))
            return {name: job_id for job_id in unfinished if (name := workflow.attempt(job_id).workload_id)}

        self.jobs |= await self._log.workflows.look(self._tenant, self._id, with_workloads)
        for name in list(self.jobs):
            if (workload := await self._log.workloads.find(self._tenant, name)) is None and name not in self._outcomes:
                del self.jobs[name]
            elif workload and workload.finished:
                self.ended[name] = workload
        self.is_unsure = False

    async def _collect_outcomes(self) -> None:
        """Read what the workloads that have ended left. Where that is much, the rest wait for the next step."""
        held_bytes = 0
        for name, workload in list(self.ended.items()):
            if held_bytes > _BYTES_AT_ONCE:
                self.wake.set()
                return
            if name in self.jobs:
                self._outcomes[name] = await self._outcome(self.jobs[name], workload)
                held_bytes += sum(map(len, self._outcomes[name].data.values()))
            del self.ended[name]

    async def _record_progress(self) -> _Progress:
        while True:
            try:
                return await self._log.workflows.change(
                    self._tenant, self._id, self._origin, facts.Progressed, self._advance, self._show, Effort.ANNOUNCED
                )
            except Unrecordable as error:
                for name, ended in self._outcomes.items():
                    if ended.job_id == error.instead.job_id:
                        self._outcomes[name] = error.instead

    def _advance(self, draft: Draft) -> None:
        """One event ends jobs and starts those that can then run."""
        workflow = draft.workflow
        draft.spend(len(workflow.active))
        for name, ended in self._outcomes.items():
            if ended.job_id in workflow.active and workflow.attempt(ended.job_id).workload_id == name:
                programs.record(draft, ended)
        active = sum(draft.status(job_id) in ACTIVE for job_id in workflow.active)
        for job_id in itertools.islice(graph.claimable(draft), max(0, workflow.header.conducted - active)):
            draft.set_status(job_id, "running")
            draft.attempts[job_id] = replace(draft.attempt(job_id), workload_id=str(ULID()))
            active += 1
        if not active:
            draft.header = replace(draft.header, conducted=0)

    def _show(self, workflow: Workflow, _: None) -> _Progress:
        running = _running(workflow)
        prepared = self._prepare_some(running, workflow, most_bytes=_BYTES_ON_THE_LOOP, at_least=0)
        return _Progress(not workflow.header.conducted, running, prepared)

    async def _keep_only(self, running: dict[str, int]) -> None:
        """A workload whose job was canceled, reset or deleted is killed."""
        for name in [name for name in self.jobs if name not in running]:
            if self._outcomes.pop(name, None) is None:
                with suppress(NotFound, Refused):
                    await self._log.workloads.execute(self._tenant, name, self._origin, model.kill)
            del self.jobs[name]

    def _prepare_some(
        self, running: dict[str, int], workflow: Workflow, *, most_bytes: int, at_least: int
    ) -> list[_Prepared]:
        """Make the programs of the first running jobs that have no workload yet."""
        prepared: list[_Prepared] = []
        for name, job_id in running.items():
            if name in self.jobs or job_id not in workflow.active or workflow.attempt(job_id).workload_id != name:
                continue
            job = workflow.jobs[job_id]
            runnable: Runnable | str
            try:
                most_bytes -= programs.size_bytes(workflow, job)
                if most_bytes < 0 and len(prepared) >= at_least:
                    break
                runnable = programs.runnable(workflow, job, self._settings)
            except Exception as error:
                runnable = self._cause(error, job_id)
            prepared.append(_Prepared(name, job_id, job.name, runnable))
        return prepared

    async def _submit_all(self, progress: _Progress) -> None:
        prepare = partial(self._prepare_some, progress.running, most_bytes=_BYTES_AT_ONCE, at_least=1)
        await self._submit_together(progress.prepared)
        while not progress.running.keys() <= self.jobs.keys():
            prepared = await self._log.workflows.look(self._tenant, self._id, prepare, Effort.LONG)
            if not prepared:
                return
            await self._submit_together(prepared)

    async def _submit_together(self, prepared: list[_Prepared]) -> None:
        """Wait for all even if one fails, so that none is still at work during the next step."""
        for start in range(0, len(prepared), _SUBMITTED_AT_ONCE):
            submitting = map(self._submit, prepared[start : start + _SUBMITTED_AT_ONCE])
            for error in await asyncio.gather(*submitting, return_exceptions=True):
                if error:
                    raise error

    async def _submit(self, job: _Prepared) -> None:
        self.jobs[job.workload_id] = job.job_id
        try:
            if isinstance(job.runnable, str):
                raise CannotRun(job.runnable)
            await self._create_workload(job, job.runnable)
        except Conflict:
            # An earlier write of ours, or another leader's. It may have ended before we knew of it.
            self.is_unsure = True
            self.wake.set()
        except LogUnavailable:
            raise
        except Exception as error:
            self._outcomes[job.workload_id] = programs.failure(job.job_id, self._cause(error, job.job_id))
            self.wake.set()

    async def _create_workload(self, job: _Prepared, runnable: Runnable) -> None:
        needs, limits = runnable.needs, runnable.limits
        sized = replace(needs, cpus=limits.cpus, mem_mb=limits.mem_mb)
        isolation = self._router.resolve(sized, self._log.nodes.executors.values(), self._quota_of(self._tenant))
        async with self._log.blobs.discarding_if_refused() as blobs:
            stored = await self._log.store_program(self._tenant, runnable.program)
            if "program_blob" in stored:
                blobs.append(stored["program_blob"])
            fact = model.Submitted(
                runtime=needs.runtime,
                isolation=isolation,
                requested_isolation=needs.isolation,
                environment=needs.environment,
                image=needs.image,
                limits=limits,
                held=False,
                labels={"workflow": str(self._id), "job": "".join(filter(str.isprintable, job.job_name))[:256]},
                **stored,
            )
            await self._log.workloads.create(self._tenant, job.workload_id, self._origin, fact)

    def _cause(self, error: Exception, job_id: int) -> str:
        """Return why a job cannot run, as its owner may see it. An unexpected error is logged."""
        if isinstance(error, CannotRun | Unroutable | Refused):
            return str(error)
        logger.error("cannot start a workflow's job", exc_info=error, extra={"workflow": self._id, "job": job_id})
        return _internal(error)

    async def _outcome(self, job_id: int, workload: Workload) -> Ended:
        files, data = {each.path: each.blob for each in workload.result.artifacts}, {}
        for name, blob in files.items():
            if name.startswith(output_artifact(programs.DATA_DIRECTORY)) and blob.size_bytes <= programs.MAX_DATA_BYTES:
                with suppress(BlobMissing):
                    data[name] = await self._log.blobs.get(blob)
        return Ended(job_id=job_id, result=workload.result, killed=workload.status == "killed", files=files, data=data)


def _running(workflow: Workflow) -> dict[str, int]:
    return {name: job_id for job_id in workflow.active if (name := workflow.attempt(job_id).workload_id)}


def _internal(error: Exception) -> str:
    return f"internal error ({type(error).__name__}); the scheduler's log has the details"
