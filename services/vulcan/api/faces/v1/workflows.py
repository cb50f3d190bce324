"""The routes for workflows that Vulcan runs itself: from a definition, or built record by record."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime
from functools import partial
from itertools import islice
from typing import Annotated

from litestar import get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Struct
from msgspec.structs import asdict

from vulcan.api.core import workflow_definitions
from vulcan.api.core.context import Context, context_of
from vulcan.api.core.workflow_bodies import RequestBody
from vulcan.api.core.workflows import Foreign
from vulcan.api.http import buffers, inputs
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Access, Caller, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.long_json import long_list
from vulcan.api.http.openapi import BYTES, Contract, Parameter
from vulcan.api.http.streaming import as_json, download
from vulcan.workflows.definition import DEFAULT_PARALLEL, Definition, Parallel
from vulcan_events.log.errors import NotFound
from vulcan_events.log.workflows import not_found
from vulcan_events.workflow import Workflow, facts, queries, runs
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Job
from vulcan_events.workflow.state import Summary
from vulcan_events.workflow.statuses import JobStatus
from vulcan_projections.workflows import Listed, header_topic

Id = Annotated[str, PathParameter(name="id")]
# A number with this many digits always fits in 64 bits.
_MAX_ID_DIGITS = 18
_DEFAULT_PAGE = 20
_MAX_PAGE = 100
_DEFAULT_JOBS = 1000
_MAX_JOBS = 10_000
_MAX_FILES = 10_000
_MAX_WAIT_S = 3600
# An answer takes about this much memory for each job or file, and for each dependency.
_BYTES_PER_ENTRY = 200
_BYTES_PER_DEPENDENCY = 8
# A larger answer is encoded while it is sent.
_WHOLE_ANSWER_BYTES = 20_000
_WAIT = Parameter("wait", float, "Seconds to wait for the end of its run, at most 3,600.")


class JobState(Struct):
    """One job of a workflow, with its latest attempt."""

    id: int
    name: str
    status: JobStatus
    attempt: int
    depends_on: list[int]
    workload_id: str | None
    error: str


class WorkflowSummary(Struct):
    """A workflow as a list shows it."""

    id: int
    name: str
    description: str | None
    user: str
    created_at: datetime
    # This is true while Vulcan is running its jobs.
    running: bool


class WorkflowState(WorkflowSummary):
    """A workflow with the counts of its jobs, and one page of them."""

    status: Summary
    total: int
    by_status: dict[str, int]
    jobs: list[JobState]
    # These are the names of the files whose content Vulcan has.
    files: list[str]
    # These are those of the files that came with the definition, and that no job has written.
    inputs: list[str]


class WorkflowPage(Struct):
    workflows: list[WorkflowSummary]
    total: int
    limit: int
    offset: int


class RunRequest(Struct, forbid_unknown_fields=True):
    max_parallel: Parallel = DEFAULT_PARALLEL


def _job_state(workflow: Workflow, job: Job) -> JobState:
    attempt = workflow.attempt(job.id)
    return JobState(
        id=job.id,
        name=job.name,
        status=workflow.status[job.id],
        attempt=attempt.number,
        depends_on=list(dict.fromkeys(workflow.upstream(job.id))),
        workload_id=attempt.workload_id or None,
        error=attempt.error,
    )


def _summary(workflow: Workflow | Listed) -> WorkflowSummary:
    settings = workflow.header.settings
    return WorkflowSummary(
        id=workflow.id,
        name=settings.name,
        description=settings.description,
        user=settings.user,
        created_at=workflow.created_at,
        running=bool(workflow.header.conducted),
    )


def _state(workflow: Workflow, limit: int = _DEFAULT_JOBS, offset: int = 0) -> WorkflowState:
    files = list(islice((file for file in workflow.records["files"].values() if file.content), _MAX_FILES))
    return WorkflowState(
        **asdict(_summary(workflow)),
        status=workflow.summary,
        total=len(workflow.jobs),
        by_status={status: count for status, count in workflow.counts.items() if count},
        jobs=[_job_state(workflow, job) for job in islice(workflow.jobs.values(), offset, offset + limit)],
        files=[file.name for file in files],
        inputs=[file.name for file in files if file.st_mtime is None],
    )


def _answer(status: int, state: WorkflowState, **headers: str) -> ASGIApp:
    if _memory_bytes(state) <= _WHOLE_ANSWER_BYTES:
        return as_json(status, state, **headers)
    lists = {"jobs": long_list(state.jobs), "files": long_list(state.files), "inputs": long_list(state.inputs)}
    return as_json(status, asdict(state) | lists, **headers)


def _memory_bytes(state: WorkflowState) -> int:
    """Return about how much memory a state takes, besides the names, which are its workflow's own."""
    dependencies = sum(len(job.depends_on) for job in state.jobs)
    return _BYTES_PER_ENTRY * (len(state.jobs) + len(state.files)) + _BYTES_PER_DEPENDENCY * dependencies


def _parse_id(text: str) -> int:
    if not (text.isascii() and text.isdecimal() and len(text) <= _MAX_ID_DIGITS):
        raise NotFound("workflow not found")
    return int(text)


@contextmanager
def _hiding_other_tenants(workflow_id: int) -> Iterator[None]:
    """Answer for another tenant's workflow as for one that does not exist."""
    try:
        yield
    except Foreign:
        raise not_found(workflow_id) from None


async def _change(
    request: HttpRequest, workflow_id: int, fact_type: type[facts.Edited], command: Callable[[Draft], None]
) -> WorkflowState:
    """Run a command on a workflow, and return its state after that."""
    with _hiding_other_tenants(workflow_id):
        return await context_of(request).workflows.change(
            identify(request), workflow_id, fact_type, command, lambda workflow, _: _state(workflow)
        )


async def _wait_for_end_of_run(context: Context, caller: Caller, workflow_id: int, wait_s: float) -> None:
    async def read_header() -> facts.Header:
        workflow = await context.workflows.read(caller, workflow_id)
        return workflow.header

    with context.views.changes.watch(caller.tenant, header_topic(workflow_id)) as changed:
        await context.streams.wait_for(changed, read_header, lambda header: not header.conducted, wait_s)


@post(
    "/v1/workflows",
    access=Access.USER,
    contract=Contract({201: WorkflowState}, Definition, [Parameter("run", bool, "false only records it.")]),
)
async def define_workflow(request: HttpRequest) -> ASGIApp:
    """Record a definition, whole or not at all, and run it."""
    caller = identify(request)
    body = await RequestBody.of(request)
    is_to_run = inputs.truth("run", request.query_params.get("run", "true"))
    state = await workflow_definitions.define(context_of(request), caller, body, _state, runs=is_to_run)
    return _answer(201, state, location=f"/v1/workflows/{state.id}")


@get("/v1/workflows", access=Access.USER, contract=Contract({200: WorkflowPage}, parameters=inputs.PAGING))
async def list_workflows(request: HttpRequest) -> ASGIApp:
    """List the workflows, newest first."""
    context = context_of(request)
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    ids = await context.workflows.visible_ids(identify(request))
    newest_first = ids[::-1]
    page = context.views.workflows.with_ids(newest_first[offset : offset + limit])
    summaries = (_summary(each) async for each in page)
    return as_json(200, {"workflows": long_list(summaries), "total": len(ids), "limit": limit, "offset": offset})


@get(
    "/v1/workflows/{id:str}",
    access=Access.USER,
    contract=Contract({200: WorkflowState}, parameters=[_WAIT, *inputs.PAGING]),
)
async def get_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Show how a workflow stands, with a page of its jobs."""
    context = context_of(request)
    caller = identify(request)
    number = _parse_id(workflow_id)
    limit, offset = inputs.page(request, _DEFAULT_JOBS, _MAX_JOBS)
    wait_s = inputs.seconds(request, "wait", 0, _MAX_WAIT_S)
    with _hiding_other_tenants(number):
        if wait_s:
            await _wait_for_end_of_run(context, caller, number, wait_s)
        state = await context.workflows.look(caller, number, partial(_state, limit=limit, offset=offset))
    memory_bytes = _memory_bytes(state)
    if memory_bytes > buffers.SMALL_BYTES:
        await buffers.reserve(memory_bytes)
    return _answer(200, state)


@post(
    "/v1/workflows/{id:str}/run",
    status_code=202,
    access=Access.USER,
    contract=Contract({202: WorkflowState}, RunRequest),
)
async def run_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Run what has not succeeded yet, and what has other inputs now."""
    body = await inputs.body(request, RunRequest, optional=True)
    start = partial(runs.start, max_parallel=body.max_parallel)
    return _answer(202, await _change(request, _parse_id(workflow_id), facts.RunStarted, start))


@post("/v1/workflows/{id:str}/cancel", status_code=200, access=Access.USER, contract=Contract({200: WorkflowState}))
async def cancel_workflow(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Cancel every job that has not finished, and kill those that Vulcan runs."""
    return _answer(200, await _change(request, _parse_id(workflow_id), facts.Canceled, runs.cancel))


@get(
    "/v1/workflows/{id:str}/files",
    access=Access.USER,
    contract=Contract({200: {BYTES: bytes}}, parameters=[Parameter("name", str, "The name of the file.")]),
)
async def get_workflow_file(request: HttpRequest, workflow_id: Id) -> ASGIApp:
    """Download a file that a job wrote, or that the definition brought."""
    context = context_of(request)
    number = _parse_id(workflow_id)
    name = request.query_params.get("name", "")
    with _hiding_other_tenants(number):
        file = await context.workflows.look(identify(request), number, partial(queries.file_with_content, name=name))
    if file is None or file.content is None:
        raise ApiError(404, f"the workflow has no file named {name[:80]!r} with content")
    _, _, base_name = file.path.rpartition("/")
    return await download(context.log.blobs.read(file.content), base_name, {"content-type": BYTES})


ROUTES = [define_workflow, list_workflows, get_workflow, run_workflow, cancel_workflow, get_workflow_file]
