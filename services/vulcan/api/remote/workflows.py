"""A `workflow` job: while a worker holds its lease, it may claim and complete that workflow's jobs, and no others."""

import itertools
from datetime import UTC, datetime
from typing import Annotated

from litestar import post
from msgspec import Meta
from msgspec.structs import replace

from vulcan.api import inputs
from vulcan.api.context import context_of
from vulcan.api.errors import BadRequest
from vulcan.api.identity import identify
from vulcan.api.inputs import HttpRequest
from vulcan.api.jobs import wire
from vulcan.api.openapi import Contract
from vulcan.api.remote import callers
from vulcan.api.remote.callers import FOR_WORKERS, LEASE_TOKEN, JobId
from vulcan.workflows import programs
from vulcan.workflows.programs import CannotRun, Runnable
from vulcan_events.envelope import Fact
from vulcan_events.log.errors import BlobMissing
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.state import UNSUCCESSFUL
from vulcan_events.workload import Result, Workload

_PATH = "/api/internal/jobs/{job_id:str}/workflow"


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


async def _held(request: HttpRequest, job_id: str) -> tuple[Workload, int, str]:
    """The job, its workflow, and what this attempt's claims are marked with."""
    job, worker = await callers.job_and_worker(request, job_id)
    worker.require_lease(job, datetime.now(UTC))
    log = context_of(request).log
    if (workflow_id := (await log.program(await log.submission(job.tenant, job.id))).workflow) is None:
        raise BadRequest("the job is not of the type workflow")
    return job, workflow_id, f"{job.id}/{job.attempt}"


@post(f"{_PATH}/claim", status_code=200, **FOR_WORKERS, contract=Contract({200: Steps}, StepClaim, [LEASE_TOKEN]))
async def claim_steps(request: HttpRequest, job_id: JobId) -> Steps:
    """Claim ready jobs of the workflow, each with all that it takes to run it."""
    context, origin, body = context_of(request), identify(request).origin, await inputs.body(request, StepClaim)
    job, workflow_id, holder = await _held(request, job_id)
    claimed: list[int] = []

    def claim(workflow: Workflow) -> Fact | None:
        draft = Draft(workflow)
        for step in workflow.active:
            had = workflow.attempt(step).holder
            if had.partition("/")[0] == job.id and not (had == holder and step in body.holding):
                draft.set_status(step, "ready")
        if workflow.counts["uninitialized"]:
            graph.initialize(draft, only_uninitialized=True)
            draft.header = replace(draft.header, has_started=True)
        claimed[:] = itertools.islice(
            dict.fromkeys(itertools.islice(graph.claimable(draft), 2 * body.limit)), body.limit
        )
        for step in claimed:
            draft.set_status(step, "running")
            draft.attempts[step] = replace(draft.attempt(step), holder=holder, workload_id="")
        return draft.fact(facts.Claimed)

    workflow = await context.log.workflows.execute(job.tenant, workflow_id, origin, claim)
    holding = [each for each in body.holding if each in workflow.active and workflow.attempt(each).holder == holder]
    idle = not workflow.active and (not workflow.counts["ready"] or workflow.header.standing.is_canceled)
    answer = Steps([], holding, idle, sum(workflow.counts[each] for each in (*UNSUCCESSFUL, "pending_failed")))
    for step in claimed:
        try:
            programs.require_inputs(workflow, record := workflow.jobs[step])
            runnable = programs.runnable(workflow, record, context.settings)
            answer.steps.append(
                Step(step, record.name, replace(runnable, program=await context.log.with_inputs(runnable.program)))
            )
        except (BlobMissing, CannotRun, KeyError) as error:
            await _record(request, job, workflow_id, holder, programs.failure(step, str(error)))
    return answer


@post(f"{_PATH}/complete", status_code=204, **FOR_WORKERS, contract=Contract({204: None}, StepResult, [LEASE_TOKEN]))
async def complete_step(request: HttpRequest, job_id: JobId) -> None:
    """Hand in the result of one of the workflow's jobs. A repeat changes nothing."""
    context, body = context_of(request), await inputs.body(request, StepResult)
    job, workflow_id, holder = await _held(request, job_id)
    files = {
        path: await context.log.blobs.put(job.tenant, data)
        for path, data in itertools.islice(body.outputs.items(), 1000)
    }
    data = {path: content for path, content in body.outputs.items() if len(content) <= programs.MAX_DATA_BYTES}
    await _record(
        request, job, workflow_id, holder, programs.Ended(job_id=body.id, result=body.result, files=files, data=data)
    )


async def _record(request: HttpRequest, job: Workload, workflow_id: int, holder: str, ended: programs.Ended) -> None:
    def complete(workflow: Workflow) -> Fact | None:
        if ended.job_id not in workflow.active or workflow.attempt(ended.job_id).holder != holder:
            return None
        programs.record(draft := Draft(workflow), ended)
        return draft.fact(facts.Progressed)

    await context_of(request).log.workflows.execute(job.tenant, workflow_id, identify(request).origin, complete)


ROUTES = [claim_steps, complete_step]
