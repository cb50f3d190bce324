"""Workflows that Vulcan runs itself: from a definition, or one that was built record by record."""

import math
from collections.abc import AsyncIterator, Awaitable
from contextlib import asynccontextmanager, suppress
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Annotated, TypeVar

from litestar import get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Struct
from msgspec.structs import asdict, replace

from vulcan.api.core.context import Context, context_of
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.core.workflows import Foreign
from vulcan.api.http import buffers, inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, Caller, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.long_json import long_list
from vulcan.api.http.openapi import BYTES, Contract, Parameter
from vulcan.api.http.streaming import as_json, download
from vulcan.catalog.routing import Unroutable
from vulcan.workflows.definition import DEFAULT_PARALLEL, BadDefinition, Definition, Parallel
from vulcan.workflows.plan import Plan
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import STEPS_ON_THE_LOOP, Effort, not_found
from vulcan_events.long_work import in_thread, paced
from vulcan_events.workflow import Workflow, facts, graph, records
from vulcan_events.workflow.draft import Draft, OutOfSteps
from vulcan_events.workflow.state import Summary
from vulcan_projections.workflows import Listed, header_topic

T = TypeVar("T")
Id = Annotated[str, PathParameter(name="id")]
_DEFAULT_PAGE, _MAX_PAGE = 20, 100
_MAX_WAIT_S = 3600
_DEFAULT_JOBS, _MAX_JOBS = 1000, 10_000
_BYTES_PER_JOB, _WHOLE_ANSWER_BYTES = 200, 20_000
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
    attempt, status = workflow.attempt(job.id), workflow.status[job.id]
    upstream = list(dict.fromkeys(workflow.upstream(job.id)))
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
        jobs=[_job(workflow, job) for job in islice(workflow.jobs.values(), offset, offset + limit)],
        files=list(islice((each.name for each in workflow.records["files"].values() if each.content), _MAX_JOBS)),
    )


def _shown_after(workflow: Workflow, _: None) -> WorkflowState:
    return _shown(workflow)


def _answer(status: int, state: WorkflowState, **headers: str) -> ASGIApp:
    if _held_bytes(state) <= _WHOLE_ANSWER_BYTES:
        return as_json(status, state, **headers)
    return as_json(status, asdict(state) | {"jobs": long_list(state.jobs), "files": long_list(state.files)}, **headers)


def _held_bytes(state: WorkflowState) -> int:
    """Return about how much memory a state takes, besides the names, which are its workflow's own."""
    return _BYTES_PER_JOB * (len(state.jobs) + len(state.files)) + 8 * sum(len(each.depends_on) for each in state.jobs)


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


@asynccontextmanager
async def _planned(context: Context, caller: Caller, body: RequestBody) -> AsyncIterator[tuple[Plan, Effort]]:
    """Check a definition whole, so that a bad one leaves nothing behind. A small one is done on the event loop.

    A tenant's large ones take turns until the block ends, so that only one at a time is swept out in memory.
    """

    def plan(steps: float) -> Plan:
        try:
            return Plan(body.decode(Definition), context.settings, steps)
        except BadDefinition as error:
            raise BadRequest(str(error)) from None

    small = None
    if not body.is_large:
        with suppress(OutOfSteps):
            small = plan(STEPS_ON_THE_LOOP)
    if small:
        yield small, Effort.BY_SIZE
        return
    async with context.workflows.turn_for_large_input(caller.tenant):
        yield await in_thread(caller.tenant, partial(plan, math.inf)), Effort.LONG


async def _require_routes(context: Context, caller: Caller, plan: Plan) -> None:
    async for (needs, limits), job_name in paced(plan.machines.items()):
        try:
            await context.admission.route(caller.tenant, needs, limits)
        except (Unroutable, BadRequest) as error:
            raise BadRequest(f"job {job_name!r}: {error}") from None


async def _record(context: Context, caller: Caller, plan: Plan, effort: Effort, *, runs: bool) -> WorkflowState:
    """Record a plan. Only its last event makes the workflow exist: the id and the pieces before it are void alone."""
    tenant, blobs, stored = caller.tenant, context.log.blobs, dict[int, Blob]()
    try:
        while plan.contents:
            file_id, content = plan.contents.popitem()
            stored[file_id] = await blobs.put(tenant, content)
        workflow_id = await context.workflows.create(caller, plan.settings, hidden=True)
    except Exception:
        # No event names them yet, so they go even if the log has failed.
        await blobs.discard(*stored.values())
        raise
    async with blobs.discarding_if_refused() as unused:
        unused += stored.values()
        renumber = partial(plan.renumber, workflow_id, stored)
        if effort is Effort.LONG:
            await in_thread(tenant, renumber)
        else:
            renumber()

        def show(workflow: Workflow, _: None) -> WorkflowState:
            unused.clear()
            return _shown(workflow)

        kind, write = facts.RunStarted if runs else facts.Initialized, partial(plan.write_to, runs=runs)
        return await context.log.workflows.change(tenant, workflow_id, caller.origin, kind, write, show, effort)


@post(
    "/v1/workflows",
    access=Access.USER,
    contract=Contract({201: WorkflowState}, Definition, [Parameter("run", bool, "false only records it.")]),
)
async def define_workflow(request: HttpRequest) -> ASGIApp:
    """Record a definition, whole or not at all, and run it."""
    context, caller, body = context_of(request), identify(request), await RequestBody.of(request)
    runs = inputs.truth("run", request.query_params.get("run", "true"))
    async with context.workflows.room_for_one(caller.tenant), _planned(context, caller, body) as (plan, effort):
        await _require_routes(context, caller, plan)
        shown = await _record(context, caller, plan, effort, runs=runs)
    return _answer(201, shown, location=f"/v1/workflows/{shown.id}")


@get("/v1/workflows", access=Access.USER, contract=Contract({200: WorkflowPage}, parameters=inputs.PAGING))
async def list_workflows(request: HttpRequest) -> ASGIApp:
    """Newest first."""
    context, (limit, offset) = context_of(request), inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    ids = await context.workflows.visible_ids(identify(request))
    shown = (_summary(each) async for each in context.views.workflows.with_ids(ids[::-1][offset : offset + limit]))
    return as_json(200, {"workflows": long_list(shown), "total": len(ids), "limit": limit, "offset": offset})


@get(
    "/v1/workflows/{id:str}",
    access=Access.USER,
    contract=Contract({200: WorkflowState}, parameters=[_WAIT, *inputs.PAGING]),
)
async def get_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """How a workflow stands, with a page of its jobs."""
    context, caller, number = context_of(request), identify(request), _number(workflow_id)
    limit, offset = inputs.page(request, _DEFAULT_JOBS, _MAX_JOBS)
    if wait_s := inputs.seconds(request, "wait", 0, _MAX_WAIT_S):

        async def header() -> facts.Header:
            return (await _mine(number, context.workflows.read(caller, number))).header

        with context.views.changes.watch(caller.tenant, header_topic(number)) as changed:
            await context.streams.wait_for(changed, header, lambda seen: not seen.conducted, wait_s)
    looking = context.workflows.look(caller, number, lambda workflow: _shown(workflow, limit, offset))
    state = await _mine(number, looking)
    if (held_bytes := _held_bytes(state)) > buffers.SMALL_BYTES:
        await buffers.hold(held_bytes)
    return _answer(200, state)


@post(
    "/v1/workflows/{id:str}/run",
    status_code=202,
    access=Access.USER,
    contract=Contract({202: WorkflowState}, RunRequest),
)
async def run_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Run what has not succeeded yet, and what has other inputs now."""
    body, number = await inputs.body(request, RunRequest, optional=True), _number(workflow_id)
    starting = context_of(request).workflows.change(
        identify(request), number, facts.RunStarted, lambda draft: _start(draft, body.max_parallel), _shown_after
    )
    return _answer(202, await _mine(number, starting))


@post("/v1/workflows/{id:str}/cancel", status_code=200, access=Access.USER, contract=Contract({200: WorkflowState}))
async def cancel_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Cancel every job that has not finished, and kill those that Vulcan runs."""
    number = _number(workflow_id)
    canceling = context_of(request).workflows.change(
        identify(request), number, facts.Canceled, graph.cancel, _shown_after
    )
    return _answer(200, await _mine(number, canceling))


@get(
    "/v1/workflows/{id:str}/files",
    access=Access.USER,
    contract=Contract({200: {BYTES: bytes}}, parameters=[Parameter("name", str, "The file's.")]),
)
async def get_workflow_file(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """The bytes of a file that a job wrote, or that the definition brought."""
    context, number, name = context_of(request), _number(workflow_id), request.query_params.get("name", "")

    def find(workflow: Workflow) -> records.File | None:
        return next((each for each in workflow.records["files"].values() if each.name == name and each.content), None)

    file = await _mine(number, context.workflows.look(identify(request), number, find))
    if file is None or file.content is None:
        raise ApiError(404, f"the workflow has no file named {name[:80]!r} with content")
    return await download(context.log.blobs.read(file.content), file.path.rpartition("/")[2], {"content-type": BYTES})


ROUTES = [define_workflow, list_workflows, get_workflow, run_workflow, cancel_workflow, get_workflow_file]
