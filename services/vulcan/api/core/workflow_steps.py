"""Claims and completes a workflow's jobs for the remote worker that runs them.

The worker has leased a remote job of the type `workflow`. To keep the two kinds of job apart, its contract calls each
of the workflow's own jobs a *step*.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

from vulcan.server.settings import Settings
from vulcan.workflows import outcomes, programs
from vulcan.workflows.outcomes import Ended, Unrecordable
from vulcan.workflows.programs import CannotRun, Runnable
from vulcan_events.content import Blob
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.workflow import Workflow, claims, facts, queries
from vulcan_events.workflow.draft import Draft
from vulcan_events.workload import Result, Workload

# Going through more outputs than this is too much work for the event loop.
_FEW_OUTPUTS = 1000


class ClaimedStep(NamedTuple):
    id: int
    name: str
    runnable: Runnable


class Claim(NamedTuple):
    """The answer to a worker's claim."""

    steps: list[ClaimedStep]
    # Of the steps that the worker said it is running, these are still its own.
    still_owned: list[int]
    # This is true if there is nothing more to do or to wait for.
    is_done: bool
    unsuccessful: int


class _Prepared(NamedTuple):
    """A claimed step with its program, or with the reason why it has none."""

    id: int
    name: str
    runnable: Runnable | None
    error: str = ""


class LeasedWorkflow:
    """One workflow, as the current attempt of a remote job may use it. The caller has checked the worker's lease."""

    def __init__(self, log: Log, settings: Settings, origin: Origin, remote_job: Workload, workflow_id: int) -> None:
        self._log = log
        self._settings = settings
        self._origin = origin
        self._tenant = remote_job.tenant
        self._workflow_id = workflow_id
        self._claimant = claims.RemoteJob(remote_job.id, remote_job.attempt)

    async def claim(self, limit: int, running: list[int], effort: Effort) -> Claim:
        """Claim up to `limit` steps for a worker that is running these. A step that cannot be run fails at once."""
        claimant = claims.RemoteJob(self._claimant.id, self._claimant.attempt, running)

        def show(workflow: Workflow, step_ids: list[int]) -> tuple[list[_Prepared], Claim]:
            without_steps = Claim(
                steps=[],
                still_owned=[each for each in dict.fromkeys(running) if claimant.owns(workflow, each)],
                is_done=queries.is_idle(workflow),
                unsuccessful=queries.count_unsuccessful(workflow),
            )
            return [self._prepare(workflow, each) for each in step_ids], without_steps

        work = partial(claims.claim, claimant=claimant, limit=limit)
        prepared, claim = await self._log.workflows.change(
            self._tenant, self._workflow_id, self._origin, facts.Claimed, work, show, effort
        )
        for step in prepared:
            try:
                claim.steps.append(await self._checked(step))
            except (BlobMissing, CannotRun) as error:
                await self._record(outcomes.failure(step.id, str(error)))
        return claim

    def _prepare(self, workflow: Workflow, step_id: int) -> _Prepared:
        job = workflow.jobs[step_id]
        try:
            return _Prepared(step_id, job.name, programs.runnable(workflow, job, self._settings))
        except CannotRun as error:
            return _Prepared(step_id, job.name, runnable=None, error=str(error))

    async def _checked(self, step: _Prepared) -> ClaimedStep:
        """Return a step that has a program, and whose input files can be read. Raises CannotRun or BlobMissing."""
        if step.runnable is None:
            raise CannotRun(step.error)
        for blob in step.runnable.program.inputs.values():
            # A file that is missing or damaged must fail its step now, and not cut the answer short later.
            async for _ in self._log.blobs.read(blob):
                pass
        return ClaimedStep(step.id, step.name, step.runnable)

    async def complete(self, step_id: int, result: Result, outputs: Mapping[str, bytes]) -> None:
        """Store the files that the step was to write, and record its end. What is not recorded does not stay stored."""
        file_names, data = await self._sort_outputs(step_id, outputs)
        files: dict[str, Blob] = {}
        async with self._log.blobs.discarding_if_refused() as stored:
            for name in file_names:
                files[name] = await self._log.blobs.put(self._tenant, outputs[name])
                stored.append(files[name])
            has_recorded_files = await self._record(Ended(job_id=step_id, result=result, files=files, data=data))
        if not has_recorded_files:
            await self._log.blobs.discard(*stored)

    async def _sort_outputs(self, step_id: int, outputs: Mapping[str, bytes]) -> tuple[list[str], dict[str, bytes]]:
        """Return the names of the outputs that are the step's files, and the outputs that may be its user data."""

        def sort(workflow: Workflow) -> tuple[list[str], dict[str, bytes]]:
            if not self._claimant.owns(workflow, step_id):
                return [], {}
            declared = outcomes.file_artifacts(workflow, workflow.jobs[step_id])
            data = {name: content for name, content in outputs.items() if len(content) <= outcomes.MAX_DATA_BYTES}
            return [name for name in declared if name in outputs], data

        if not outputs:
            return [], {}
        effort = Effort.LONG if len(outputs) > _FEW_OUTPUTS else Effort.BY_SIZE
        return await self._log.workflows.look(self._tenant, self._workflow_id, sort, effort)

    async def _record(self, ended: Ended) -> bool:
        """Record a step's end if the worker still owns it, and return whether its files were recorded with it."""

        def work(draft: Draft) -> bool:
            if not self._claimant.owns(draft.workflow, ended.job_id):
                return False
            outcomes.record(draft, ended)
            return bool(draft.put["files"])

        try:
            return await self._log.workflows.change(
                self._tenant, self._workflow_id, self._origin, facts.Progressed, work, its_result, Effort.ANNOUNCED
            )
        except Unrecordable as error:
            return await self._record(error.instead)
