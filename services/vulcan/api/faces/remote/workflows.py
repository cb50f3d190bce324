"""A `workflow` job: while a worker holds its lease, it may claim and complete that workflow's jobs, and no others."""

import itertools
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, NamedTuple

import msgspec
from litestar import post
from litestar.types import ASGIApp
from msgspec import Meta
from msgspec.structs import asdict, replace

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import wire
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS, LEASE_TOKEN, JobId
from vulcan.api.http import long_json
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan.api.http.streaming import as_json
from vulcan.workflows import programs
from vulcan.workflows.programs import CannotRun, Ended, Runnable, Unrecordable
from vulcan_events.content import Blob
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.workflows import Effort, its_result
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft
from vulcan_events.workflow.state import UNSUCCESSFUL
from vulcan_events.workload import Result, Workload

_PATH = "/api/internal/jobs/{job_id:str}/workflow"
# A claim takes no further step once its programs and their inputs have reached this size.
_CLAIMED_BYTES = 16 << 20
_FEW_OUTPUTS = 1000


class StepClaim(wire.Camel):
    limit: Annotated[int, Meta(ge=0, le=100)] = 1
    # The steps that the worker is running. One that it was given and does not name is given again.
    holding: list[int] = []


class Step(wire.Camel):
    id: int
    name: str
    run: Runnable


class Steps(wire.Camel):
    steps: list[Step]
    # Of those that the worker named, the ones to go on with.
    holding: list[int]
    # Whether there is nothing more to do or to wait for.
    done: bool
    unsuccessful: int


class StepResult(wire.Camel):
    id: int
    result: Result
    # Each as `outputs/PATH`.
    outputs: dict[str, bytes] = {}


class _Claimed(NamedTuple):
    id: int
    name: str
    # Or why it cannot run.
    runnable: Runnable | str


class _Lease:
    """A worker's hold on a `workflow` job, and what it may do with that."""

    def __init__(self, request: HttpRequest, job: Workload, workflow_id: int) -> None:
        self._context, self._origin = context_of(request), identify(request).origin
        self._log = self._context.log
        self._tenant, self._job_id, self._workflow_id = job.tenant, job.id, workflow_id
        # What this attempt's claims are marked with.
        self._holder = f"{job.id}/{job.attempt}"

    async def claim(self, limit: int, holding: list[int], effort: Effort) -> dict[str, object]:
        """Return the fields of Steps."""

        def show(workflow: Workflow, ids: list[int]) -> tuple[list[_Claimed], Steps]:
            held = [each for each in dict.fromkeys(holding) if self._holds(workflow, each)]
            idle = not workflow.active and (not workflow.counts["ready"] or workflow.header.standing.is_canceled)
            unsuccessful = sum(workflow.counts[each] for each in (*UNSUCCESSFUL, "pending_failed"))
            return [self._prepare(workflow, each) for each in ids], Steps([], held, idle, unsuccessful)

        work = partial(self._claim, limit, holding)
        claimed, answer = await self._log.workflows.change(
            self._tenant, self._workflow_id, self._origin, facts.Claimed, work, show, effort
        )
        steps = []
        for step in claimed:
            try:
                steps.append(await self._with_inputs(step))
            except (BlobMissing, CannotRun) as error:
                await self._record(programs.failure(step.id, str(error)))
        return asdict(answer) | {"steps": long_json.long_list(steps)}

    async def complete(self, step: StepResult) -> None:
        """Store the files that the step was to write, and record its end. What is not recorded is not kept."""

        def wanted(workflow: Workflow) -> tuple[list[str], dict[str, bytes]]:
            if not self._holds(workflow, step.id):
                return [], {}
            names = programs.file_artifacts(workflow, workflow.jobs[step.id])
            data = {name: content for name, content in step.outputs.items() if len(content) <= programs.MAX_DATA_BYTES}
            return [name for name in names if name in step.outputs], data

        files: dict[str, Blob] = {}
        names, data = list[str](), dict[str, bytes]()
        if step.outputs:
            effort = Effort.LONG if len(step.outputs) > _FEW_OUTPUTS else Effort.BY_SIZE
            names, data = await self._log.workflows.look(self._tenant, self._workflow_id, wanted, effort)
        async with self._log.blobs.discarding_if_refused() as stored:
            for name in names:
                files[name] = await self._log.blobs.put(self._tenant, step.outputs[name])
                stored.append(files[name])
            has_files = await self._record(Ended(job_id=step.id, result=step.result, files=files, data=data))
        if not has_files:
            await self._log.blobs.discard(*stored)

    def _holds(self, workflow: Workflow, step: int) -> bool:
        return step in workflow.active and workflow.attempt(step).holder == self._holder

    def _claim(self, limit: int, holding: list[int], draft: Draft) -> list[int]:
        workflow, named = draft.workflow, set(holding)
        draft.spend(len(workflow.active))
        for step in workflow.active:
            had = workflow.attempt(step).holder
            if had.partition("/")[0] == self._job_id and not (had == self._holder and step in named):
                draft.set_status(step, "ready")
        if workflow.counts["uninitialized"]:
            graph.initialize(draft, only_uninitialized=True)
            draft.header = replace(draft.header, has_started=True)
        claimed, size_bytes = list[int](), 0
        for step in itertools.islice(graph.claimable(draft), limit):
            if size_bytes >= _CLAIMED_BYTES:
                break
            job = workflow.jobs[step]
            draft.set_status(step, "running")
            draft.attempts[step] = replace(draft.attempt(step), holder=self._holder, workload_id="")
            program_bytes = programs.size_bytes(workflow, job)
            draft.spend(program_bytes // BYTES_PER_STEP)
            contents = (workflow.records["files"][each].content for each in job.input_file_ids)
            size_bytes += program_bytes + sum(each.size_bytes for each in contents if each)
            claimed.append(step)
        return claimed

    def _prepare(self, workflow: Workflow, step: int) -> _Claimed:
        job = workflow.jobs[step]
        try:
            return _Claimed(step, job.name, programs.runnable(workflow, job, self._context.settings))
        except CannotRun as error:
            return _Claimed(step, job.name, str(error))

    async def _with_inputs(self, step: _Claimed) -> dict[str, object]:
        """Return the fields of a Step, whose input files are read only while they are sent."""
        if isinstance(step.runnable, str):
            raise CannotRun(step.runnable)
        program = step.runnable.program
        files: dict[str, object] = {
            path: long_json.text(content) if isinstance(content, str) else content
            for path, content in program.files.items()
        }
        for path, blob in program.inputs.items():
            # A file that is missing or damaged must fail its step now, and not cut the answer short.
            async for _ in self._log.blobs.read(blob):
                pass
            files[path] = {"base64": long_json.long_base64(self._log.blobs.read(blob))}
        shown = msgspec.to_builtins(replace(program, files={}, inputs={}))
        if files:
            shown["files"] = files
        return {"id": step.id, "name": step.name, "run": asdict(step.runnable) | {"program": shown}}

    async def _record(self, ended: Ended) -> bool:
        """Record a step's end unless it is no longer held, and return whether its files were recorded with it."""

        def work(draft: Draft) -> bool:
            if self._holds(draft.workflow, ended.job_id):
                programs.record(draft, ended)
            return bool(draft.put["files"])

        try:
            return await self._log.workflows.change(
                self._tenant, self._workflow_id, self._origin, facts.Progressed, work, its_result, Effort.ANNOUNCED
            )
        except Unrecordable as error:
            return await self._record(error.instead)


async def _lease(request: HttpRequest, job_id: str) -> _Lease:
    job, worker = await callers.job_and_worker(request, job_id)
    worker.require_lease(job, datetime.now(UTC))
    log = context_of(request).log
    if (workflow_id := (await log.program(await log.submission(job.tenant, job.id))).workflow) is None:
        raise BadRequest("the job is not of the type workflow")
    return _Lease(request, job, workflow_id)


@post(f"{_PATH}/claim", status_code=200, **FOR_WORKERS, contract=Contract({200: Steps}, StepClaim, [LEASE_TOKEN]))
async def claim_steps(request: HttpRequest, job_id: JobId) -> ASGIApp:
    """Claim ready jobs of the workflow, each with all that it takes to run it."""
    body = await RequestBody.of(request)
    claim = await body.run(identify(request).tenant, partial(body.decode, StepClaim))
    lease, effort = await _lease(request, job_id), Effort.LONG if body.is_large else Effort.ANNOUNCED
    return as_json(200, await lease.claim(claim.limit, claim.holding, effort))


@post(f"{_PATH}/complete", status_code=204, **FOR_WORKERS, contract=Contract({204: None}, StepResult, [LEASE_TOKEN]))
async def complete_step(request: HttpRequest, job_id: JobId) -> None:
    """Hand in the result of one of the workflow's jobs. A repeat changes nothing."""
    body = await RequestBody.of(request)
    step = await body.run(identify(request).tenant, partial(body.decode, StepResult))
    await (await _lease(request, job_id)).complete(step)


ROUTES = [claim_steps, complete_step]
