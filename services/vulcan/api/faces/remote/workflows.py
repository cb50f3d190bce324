"""The routes with which a worker that has leased a `workflow` job claims and completes that workflow's jobs."""

from datetime import UTC, datetime
from functools import partial
from typing import Annotated

import msgspec
from litestar import post
from litestar.types import ASGIApp
from msgspec import Meta
from msgspec.structs import asdict, replace

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import wire
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.core.workflow_steps import Claim, ClaimedStep, LeasedWorkflow
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS, LEASE_TOKEN, JobId
from vulcan.api.http import long_json
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan.api.http.streaming import as_json
from vulcan.workflows.programs import Runnable
from vulcan_events.log import Log
from vulcan_events.log.workflows import Effort
from vulcan_events.workload import Result

_PATH = "/api/internal/jobs/{job_id:str}/workflow"


class StepClaim(wire.Camel):
    """A worker's request for further steps, which are the jobs of its workflow."""

    limit: Annotated[int, Meta(ge=0, le=100)] = 1
    # These are the steps that the worker is running. One that it was given and does not name is given again.
    holding: list[int] = []


class Step(wire.Camel):
    """One of the workflow's jobs, with all that it takes to run it."""

    id: int
    name: str
    run: Runnable


class Steps(wire.Camel):
    """The answer to a claim."""

    steps: list[Step]
    # Of the steps that the worker named, it is to go on with these.
    holding: list[int]
    # This is true if there is nothing more to do or to wait for.
    done: bool
    unsuccessful: int


class StepResult(wire.Camel):
    """The end of a step, with the files that it wrote."""

    id: int
    result: Result
    # Each file is named `outputs/PATH`.
    outputs: dict[str, bytes] = {}


async def _leased_workflow(request: HttpRequest, job_id: str) -> LeasedWorkflow:
    """Return the workflow of a remote job, if the calling worker has that job's lease."""
    context = context_of(request)
    job, worker = await callers.job_and_worker(request, job_id)
    worker.require_lease(job, datetime.now(UTC))
    program = await context.log.program(await context.log.submission(job.tenant, job.id))
    if program.workflow is None:
        raise BadRequest("the job is not of the type workflow")
    return LeasedWorkflow(context.log, context.settings, identify(request).origin, job, program.workflow)


def _shown_claim(log: Log, claim: Claim) -> dict[str, object]:
    """Return the fields of `Steps`, whose steps are encoded only while they are sent."""
    without_steps = Steps([], holding=claim.still_owned, done=claim.is_done, unsuccessful=claim.unsuccessful)
    steps = [_shown_step(log, step) for step in claim.steps]
    return asdict(without_steps) | {"steps": long_json.long_list(steps)}


def _shown_step(log: Log, step: ClaimedStep) -> dict[str, object]:
    """Return the fields of a `Step`. The worker cannot read blobs, so the input files go among the program's own."""
    program = step.runnable.program
    files: dict[str, object] = {}
    for path, content in program.files.items():
        files[path] = long_json.text(content) if isinstance(content, str) else content
    for path, blob in program.inputs.items():
        files[path] = {"base64": long_json.long_base64(log.blobs.read(blob))}
    shown_program = msgspec.to_builtins(replace(program, files={}, inputs={}))
    if files:
        shown_program["files"] = files
    return {"id": step.id, "name": step.name, "run": asdict(step.runnable) | {"program": shown_program}}


@post(f"{_PATH}/claim", status_code=200, **FOR_WORKERS, contract=Contract({200: Steps}, StepClaim, [LEASE_TOKEN]))
async def claim_steps(request: HttpRequest, job_id: JobId) -> ASGIApp:
    """Claim ready jobs of the workflow, each with all that it takes to run it."""
    body = await RequestBody.of(request)
    asked = await body.run(identify(request).tenant, partial(body.decode, StepClaim))
    workflow = await _leased_workflow(request, job_id)
    effort = Effort.LONG if body.is_large else Effort.ANNOUNCED
    claim = await workflow.claim(asked.limit, asked.holding, effort)
    return as_json(200, _shown_claim(context_of(request).log, claim))


@post(f"{_PATH}/complete", status_code=204, **FOR_WORKERS, contract=Contract({204: None}, StepResult, [LEASE_TOKEN]))
async def complete_step(request: HttpRequest, job_id: JobId) -> None:
    """Hand in the result of one of the workflow's jobs. A repeat changes nothing."""
    body = await RequestBody.of(request)
    step = await body.run(identify(request).tenant, partial(body.decode, StepResult))
    workflow = await _leased_workflow(request, job_id)
    await workflow.complete(step.id, step.result, step.outputs)


ROUTES = [claim_steps, complete_step]
