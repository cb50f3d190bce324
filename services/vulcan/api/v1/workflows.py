"""Workflows that Vulcan runs itself: from a definition, or one that was built record by record."""

from collections.abc import Awaitable
from datetime import UTC, datetime
from typing import Annotated, TypeVar

from litestar import Response, get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan.api import inputs
from vulcan.api.context import Context, context_of
from vulcan.api.errors import ApiError, BadRequest
from vulcan.api.identity import Access, Caller, identify
from vulcan.api.inputs import HttpRequest
from vulcan.api.openapi import BYTES, Contract, Parameter
from vulcan.api.streaming import download
from vulcan.api.workflows import Foreign
from vulcan.routing import Unroutable
from vulcan.workflows import programs
from vulcan.workflows.definition import DEFAULT_PARALLEL, BadDefinition, Definition, Expanded, Parallel
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import not_found
from vulcan_events.workflow import Workflow, facts, graph, records
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.state import Summary
from vulcan_projections.workflows import Listed, header_topic

T = TypeVar("T")
Id = Annotated[str, PathParameter(name="id")]
_DEFAULT_PAGE, _MAX_PAGE = 20, 100
_MAX_WAIT_S = 3600
_DEFAULT_JOBS, _MAX_JOBS = 1000, 10_000
_WAIT = Parameter("wait", float, "Seconds to wait for the end of its run, at most 3,600.")


class JobState(Struct):
    id: int
    name: str
    status: records.JobStatus
    attempt: int
    depends_on: list[int]
    workload_id: str | None
    error: str


class WorkflowSummary(Struct):
    id: int
    name: str
    description: str | None
    user: str
    created_at: datetime
    # Whether Vulcan is running its jobs.
    running: bool


class WorkflowState(WorkflowSummary):
    status: Summary
    total: int
    by_status: dict[str, int]
    jobs: list[JobState]
    # Those that Vulcan has the content of.
    files: list[str]


class WorkflowPage(Struct):
    workflows: list[WorkflowSummary]
    total: int
    limit: int
    offset: int


class RunRequest(Struct, forbid_unknown_fields=True):
    max_parallel: Parallel = DEFAULT_PARALLEL


def _job(workflow: Workflow, job: records.Job) -> JobState:
    attempt, status, upstream = workflow.attempt(job.id), workflow.status[job.id], list(workflow.upstream(job.id))
    return JobState(job.id, job.name, status, attempt.number, upstream, attempt.workload_id or None, attempt.error)


def _summary(of: Workflow | Listed) -> WorkflowSummary:
    settings, running = of.header.settings, bool(of.header.conducted)
    return WorkflowSummary(of.id, settings.name, settings.description, settings.user, of.created_at, running)


def _shown(workflow: Workflow, limit: int = _DEFAULT_JOBS, offset: int = 0) -> WorkflowState:
    return WorkflowState(
        **asdict(_summary(workflow)),
        status=workflow.summary,
        total=len(workflow.jobs),
        by_status={status: count for status, count in workflow.counts.items() if count},
        jobs=[_job(workflow, job) for job in list(workflow.jobs.values())[offset : offset + limit]],
        files=[each.name for each in workflow.records["files"].values() if each.content][:_MAX_JOBS],
    )


def _number(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) < 19):
        raise NotFound("workflow not found")
    return int(text)


async def _mine(workflow_id: int, work: Awaitable[T]) -> T:
    try:
        return await work
    except Foreign:
        raise not_found(workflow_id) from None


def _start(draft: Draft, max_parallel: int) -> None:
    """What failed, was canceled or has other inputs now runs again, and so does what a lost remote worker had."""
    workflow = draft.workflow
    if workflow.header.conducted and not workflow.header.standing.is_canceled:
        raise Refused("the workflow is already running")
    for job_id in (each for each in workflow.active if workflow.attempt(each).holder):
        draft.set_status(job_id, "ready")
    draft.set_standing(is_canceled=False)
    graph.initialize(draft, again=graph.with_changed_inputs(workflow))
    draft.header = replace(draft.header, conducted=max_parallel, has_started=True)


async def _rehearse(context: Context, caller: Caller, expanded: Expanded, settings: records.Settings) -> None:
    """On a workflow that is in no log, so that a bad definition leaves nothing behind."""
    trial = Workflow(caller.tenant, 0, facts.Header(settings=settings, owner=""), datetime.now(UTC))
    try:
        expanded.write_to(draft := Draft(trial), dict.fromkeys(expanded.contents(), Blob("", 0, "")))
        trial.apply(draft.fact(facts.Edited) or facts.Edited())
        graph.in_order(trial)
    except Refused as error:
        raise BadRequest(str(error)) from None
    routed = set()
    for job in trial.jobs.values():
        try:
            runnable = programs.runnable(trial, job, context.settings)
            if (runnable.needs, runnable.limits) not in routed:
                await context.admission.route(caller.tenant, runnable.needs, runnable.limits)
                routed.add((runnable.needs, runnable.limits))
        except (programs.CannotRun, Unroutable, BadRequest) as error:
            raise BadRequest(f"job {job.name!r}: {error}") from None


@post(
    "/v1/workflows",
    access=Access.USER,
    contract=Contract({201: WorkflowState}, Definition, [Parameter("run", bool, "false only records it.")]),
)
async def define_workflow(request: HttpRequest) -> Response[WorkflowState]:
    """Record a definition, whole or not at all, and run it."""
    context, caller, definition = context_of(request), identify(request), await inputs.body(request, Definition)
    runs = inputs.truth("run", request.query_params.get("run", "true"))
    settings = records.Settings(name=definition.name, description=definition.description, user=definition.user or "")
    try:
        records.require_shallow(definition.user_data)
        expanded = Expanded(definition)
        await _rehearse(context, caller, expanded, settings)
    except (BadDefinition, ValueError, RecursionError) as error:
        raise BadRequest(str(error)) from None
    stored = {
        name: await context.log.blobs.put(caller.tenant, content) for name, content in expanded.contents().items()
    }
    workflow_id = await context.workflows.create(caller, settings, hidden=True)

    def fill(empty: Workflow) -> facts.Edited | None:
        expanded.write_to(draft := Draft(empty), stored)
        trial = Workflow(caller.tenant, workflow_id, draft.header, draft.workflow.created_at)
        trial.apply(draft.fact(facts.Edited) or facts.Edited())
        graph.initialize(initialized := Draft(trial))
        draft.statuses = initialized.statuses
        draft.header = replace(
            draft.header, conducted=definition.max_parallel * runs, has_started=True, is_hidden=False
        )
        return draft.fact(facts.RunStarted if runs else facts.Initialized)

    workflow = await context.log.workflows.execute(caller.tenant, workflow_id, caller.origin, fill)
    return Response(_shown(workflow), status_code=201, headers={"Location": f"/v1/workflows/{workflow_id}"})


@get("/v1/workflows", access=Access.USER, contract=Contract({200: WorkflowPage}, parameters=inputs.PAGING))
async def list_workflows(request: HttpRequest) -> WorkflowPage:
    """Newest first."""
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    found = await context_of(request).workflows.visible(identify(request))
    shown = list(map(_summary, found[::-1][offset : offset + limit]))
    return WorkflowPage(shown, len(found), limit, offset)


@get(
    "/v1/workflows/{id:str}",
    access=Access.USER,
    contract=Contract({200: WorkflowState}, parameters=[_WAIT, *inputs.PAGING]),
)
async def get_workflow(request: HttpRequest, workflow_id: Id) -> WorkflowState:
    """How a workflow stands, with a page of its jobs."""
    context, caller, number = context_of(request), identify(request), _number(workflow_id)
    with context.views.changes.watch(caller.tenant, header_topic(number)) as changed:
        workflow = await context.streams.wait_for(
            changed,
            lambda: _mine(number, context.workflows.read(caller, number)),
            lambda seen: not seen.header.conducted,
            inputs.seconds(request, "wait", 0, _MAX_WAIT_S),
        )
    return _shown(workflow, *inputs.page(request, _DEFAULT_JOBS, _MAX_JOBS))


@post(
    "/v1/workflows/{id:str}/run",
    status_code=202,
    access=Access.USER,
    contract=Contract({202: WorkflowState}, RunRequest),
)
async def run_workflow(request: HttpRequest, workflow_id: Id) -> WorkflowState:
    """Run what has not succeeded yet, and what has other inputs now."""
    body, number = await inputs.body(request, RunRequest, optional=True), _number(workflow_id)
    starting = context_of(request).workflows.change(
        identify(request), number, facts.RunStarted, lambda draft: _start(draft, body.max_parallel)
    )
    return _shown((await _mine(number, starting))[0])


@post("/v1/workflows/{id:str}/cancel", status_code=200, access=Access.USER, contract=Contract({200: WorkflowState}))
async def cancel_workflow(request: HttpRequest, workflow_id: Id) -> WorkflowState:
    """Cancel every job that has not finished, and kill those that Vulcan runs."""
    number = _number(workflow_id)
    canceling = context_of(request).workflows.change(identify(request), number, facts.Canceled, graph.cancel)
    return _shown((await _mine(number, canceling))[0])


@get(
    "/v1/workflows/{id:str}/files",
    access=Access.USER,
    contract=Contract({200: {BYTES: bytes}}, parameters=[Parameter("name", str, "The file's.")]),
)
async def get_workflow_file(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """The bytes of a file that a job wrote, or that the definition brought."""
    context, number, name = context_of(request), _number(workflow_id), request.query_params.get("name", "")
    workflow = await _mine(number, context.workflows.read(identify(request), number))
    file = next((each for each in workflow.records["files"].values() if each.name == name and each.content), None)
    if file is None:
        raise ApiError(404, f"the workflow has no file named {name[:80]!r} with content")
    return await download(context.log.blobs.read(file.content), file.path.rpartition("/")[2], {"content-type": BYTES})


ROUTES = [define_workflow, list_workflows, get_workflow, run_workflow, cancel_workflow, get_workflow_file]
