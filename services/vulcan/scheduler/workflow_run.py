"""Runs the jobs of one workflow as workloads, a step at a time.

Each step does four things:

1. It reads what the workloads that have ended left behind.
2. It appends one event, which ends their jobs and claims the jobs that can then run.
3. It kills the workloads whose jobs have been canceled, reset or deleted.
4. It submits a workload for each claimed job that has none yet.

A job's claim names its workload before that exists. So after any crash, a *survey* of each running job's workload
tells whether it must still be submitted, is to be waited for, or has ended.
"""

import asyncio
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from ulid import ULID

from vulcan.scheduler.workflow_submitter import Prepared, Submitter
from vulcan.workflows import outcomes
from vulcan.workflows.outcomes import Ended, Unrecordable
from vulcan_events import workload as model
from vulcan_events.aggregate import Refused
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import BlobMissing, Conflict, LogUnavailable, NotFound
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.workflow import Workflow, claims, facts, runs
from vulcan_events.workflow.draft import Draft
from vulcan_events.workload import Workload

# Programs of up to this size in all are made on the event loop.
_BYTES_ON_THE_LOOP = 256 << 10
# About this much of programs, or of user data, is in memory at once.
_BYTES_AT_ONCE = 4 << 20
_SUBMITTED_AT_ONCE = 64
_CLAIMANT = claims.Conductor(new_workload_id=lambda: str(ULID()))


class _Progress(NamedTuple):
    """How a run stands just after a step's event."""

    is_over: bool
    # These are the ids of the running jobs, by the id of their workload.
    running: dict[str, int]
    # These are the first of them that have no workload yet.
    prepared: list[Prepared]


class WorkflowRun:
    """What the conductor knows of one run. All of it can be found again in the log."""

    def __init__(self, log: Log, submitter: Submitter, tenant: str, workflow_id: int, origin: Origin) -> None:
        self._log = log
        self._submitter = submitter
        self._tenant = tenant
        self._workflow_id = workflow_id
        self._origin = origin
        # These three go by the id of a workload: the job of each that has been submitted, those that have ended and
        # have not been read yet, and the ends that have been read and wait to be recorded.
        self._submitted: dict[str, int] = {}
        self._unread: dict[str, Workload] = {}
        self._unrecorded: dict[str, Ended] = {}
        # This is set whenever another step is needed.
        self.wake = asyncio.Event()
        # A survey is needed at first, and after a write that may or may not have landed.
        self.must_survey = True
        self.is_over = False

    def note_end(self, workload: Workload) -> None:
        """Ask for a step if a workload that has ended is one of this run's."""
        if workload.id in self._submitted:
            self._unread[workload.id] = workload
            self.wake.set()

    async def step(self) -> None:
        """Advance the run as far as it can go now. A run whose workflow has been deleted is over."""
        try:
            if self.must_survey:
                await self._survey()
            await self._read_ends()
            progress = await self._record_progress()
            await self._drop_all_but(progress.running)
            await self._submit_all(progress)
            self.is_over = progress.is_over
        except NotFound:
            await self._drop_all_but({})
            self.is_over = True

    async def give_up(self, cause: str) -> None:
        """End a run that cannot be advanced. Its running jobs fail with the cause, and it can be resumed."""
        work = partial(runs.give_up, error=f"the run was ended by an {cause}")
        with suppress(NotFound):
            await self._log.workflows.change(
                self._tenant, self._workflow_id, self._origin, facts.Progressed, work, its_result
            )
        await self._drop_all_but({})
        self._unread.clear()
        self.is_over = True

    async def _survey(self) -> None:
        """Find out from the log which of the claimed jobs' workloads exist, and which of those have ended."""
        self._submitted |= await self._log.workflows.look(self._tenant, self._workflow_id, _with_possible_workloads)
        for workload_id in list(self._submitted):
            workload = await self._log.workloads.find(self._tenant, workload_id)
            if workload is None:
                # A job that could not be submitted has no workload either, and waits for its failure to be recorded.
                if workload_id not in self._unrecorded:
                    del self._submitted[workload_id]
            elif workload.finished:
                self._unread[workload_id] = workload
        self.must_survey = False

    async def _read_ends(self) -> None:
        """Read what the workloads that have ended left. Where that is much, the rest wait for the next step."""
        read_bytes = 0
        for workload_id, workload in list(self._unread.items()):
            if read_bytes > _BYTES_AT_ONCE:
                self.wake.set()
                return
            if workload_id in self._submitted:
                ended = await self._read_end(self._submitted[workload_id], workload)
                self._unrecorded[workload_id] = ended
                read_bytes += sum(map(len, ended.data.values()))
            del self._unread[workload_id]

    async def _read_end(self, job_id: int, workload: Workload) -> Ended:
        files = {artifact.path: artifact.blob for artifact in workload.result.artifacts}
        data = {}
        for name, blob in files.items():
            if outcomes.may_be_user_data(name, blob.size_bytes):
                with suppress(BlobMissing):
                    data[name] = await self._log.blobs.get(blob)
        return Ended(job_id=job_id, result=workload.result, killed=workload.status == "killed", files=files, data=data)

    async def _record_progress(self) -> _Progress:
        """Append the step's event. An end that cannot be recorded is replaced by a failure that says so."""
        while True:
            try:
                return await self._log.workflows.change(
                    self._tenant,
                    self._workflow_id,
                    self._origin,
                    facts.Progressed,
                    self._end_and_claim,
                    self._progress_of,
                    Effort.ANNOUNCED,
                )
            except Unrecordable as error:
                for workload_id, ended in self._unrecorded.items():
                    if ended.job_id == error.instead.job_id:
                        self._unrecorded[workload_id] = error.instead

    def _end_and_claim(self, draft: Draft) -> None:
        for workload_id, ended in self._unrecorded.items():
            if claims.workload_owns(draft.workflow, workload_id, ended.job_id):
                outcomes.record(draft, ended)
        runs.advance(draft, _CLAIMANT)

    def _progress_of(self, workflow: Workflow, _: None) -> _Progress:
        running = claims.jobs_by_workload(workflow, workflow.active)
        prepared = self._prepare_some(running, workflow, max_bytes=_BYTES_ON_THE_LOOP, at_least=0)
        return _Progress(is_over=not workflow.header.conducted, running=running, prepared=prepared)

    async def _drop_all_but(self, running: dict[str, int]) -> None:
        """Forget the workloads whose jobs no longer run, and kill those of them that have not ended."""
        for workload_id in [each for each in self._submitted if each not in running]:
            if workload_id in self._unrecorded:
                del self._unrecorded[workload_id]
            else:
                with suppress(NotFound, Refused):
                    await self._log.workloads.execute(self._tenant, workload_id, self._origin, model.kill)
            del self._submitted[workload_id]

    def _prepare_some(
        self, running: dict[str, int], workflow: Workflow, *, max_bytes: int, at_least: int
    ) -> list[Prepared]:
        """Make the programs of the first running jobs that have no workload yet."""
        unsubmitted = (
            (workload_id, job_id)
            for workload_id, job_id in running.items()
            if workload_id not in self._submitted and claims.workload_owns(workflow, workload_id, job_id)
        )
        return self._submitter.prepare(workflow, unsubmitted, max_bytes=max_bytes, at_least=at_least)

    async def _submit_all(self, progress: _Progress) -> None:
        """Submit the programs that are already made, and then make the rest in a thread, some at a time."""
        await self._submit_together(progress.prepared)
        prepare = partial(self._prepare_some, progress.running, max_bytes=_BYTES_AT_ONCE, at_least=1)
        while any(workload_id not in self._submitted for workload_id in progress.running):
            prepared = await self._log.workflows.look(self._tenant, self._workflow_id, prepare, Effort.LONG)
            if not prepared:
                return
            await self._submit_together(prepared)

    async def _submit_together(self, prepared: list[Prepared]) -> None:
        for start in range(0, len(prepared), _SUBMITTED_AT_ONCE):
            submitting = map(self._submit, prepared[start : start + _SUBMITTED_AT_ONCE])
            # All are awaited even if one fails, so that none is still at work during the next step.
            for error in await asyncio.gather(*submitting, return_exceptions=True):
                if error:
                    raise error

    async def _submit(self, job: Prepared) -> None:
        """Submit a job's workload. If that cannot be done, the next step fails the job with the cause."""
        self._submitted[job.workload_id] = job.job_id
        try:
            await self._submitter.submit(job)
        except Conflict:
            # An earlier write of ours, or another leader, has made it. It may have ended before we knew of it.
            self.must_survey = True
            self.wake.set()
        except LogUnavailable:
            raise
        except Exception as error:
            cause = self._submitter.explain(error, job.job_id)
            self._unrecorded[job.workload_id] = outcomes.failure(job.job_id, cause)
            self.wake.set()


def _with_possible_workloads(workflow: Workflow) -> dict[str, int]:
    """Return the jobs whose workloads may still run, by the id of that workload. A canceled job's must be killed."""
    job_ids = (job_id for job_id, status in workflow.status.items() if status in ("running", "canceled"))
    return claims.jobs_by_workload(workflow, job_ids)
