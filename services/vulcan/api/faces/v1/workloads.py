"""Creating, reading, starting and killing workloads."""

import re
from typing import Annotated

import msgspec
from litestar import delete, get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec.structs import replace

from vulcan import catalog
from vulcan.api.core.context import Context, context_of
from vulcan.api.core.workloads import Idempotency
from vulcan.api.faces.v1 import bodies, requests
from vulcan.api.faces.v1.packed_orders import PackedOrders
from vulcan.api.faces.v1.requests import BatchRequest, WorkloadRequest
from vulcan.api.faces.v1.responses import Program, Workload, WorkloadBatch, WorkloadPage, explain_waits, summary, whole
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.text.choices import BadChoice
from vulcan_events import workload as model
from vulcan_events.log.aggregates import Versioned
from vulcan_events.remote import JOB_TYPES
from vulcan_projections.stats import label_texts
from vulcan_projections.workloads import Filter

Id = Annotated[str, PathParameter(name="id")]

_MAX_WAIT_S = 3600
_DEFAULT_RUN_WAIT_S = 60
_DEFAULT_PAGE = 20
_MAX_PAGE = 100
_MAX_LABEL_FILTERS = 8
_WAIT = Parameter("wait", Annotated[float, msgspec.Meta(ge=0, le=_MAX_WAIT_S)], "Seconds to wait for the end.")
_KEY = Parameter("Idempotency-Key", str, "The same key and body give the same workload.", "header")
_FILTERS = [
    *inputs.PAGING,
    Parameter("status", model.Status, "Only this status."),
    Parameter("runtime", str, "Only this runtime."),
    Parameter("isolation", str, "Only this isolation."),
    Parameter("label", list[str], "key=value. Repeat it to require several."),
]


async def _submit(request: HttpRequest, *, held: bool) -> Versioned[model.Workload]:
    """Record the workload of a request. Its body is gone afterwards, and takes no room while the request waits."""
    context = context_of(request)
    caller = identify(request)
    body = await bodies.workload(request)
    uploads = await context.uploads.blobs(caller.tenant, body.upload_ids())
    order = requests.to_order(body, caller.tenant, context.admission, uploads, held=held)
    idempotency = await requests.idempotency(request, requests.meaning(body, order))
    # Its `input` refers to the whole of the body's bytes.
    del body
    [created] = await context.workloads.submit(caller, [order], idempotency)
    buffers.release()
    return created


async def _submit_batch(request: HttpRequest) -> list[Versioned[model.Workload]]:
    """Record the workloads of a batch. A refusal names the position of the workload that caused it."""
    context = context_of(request)
    caller = identify(request)
    key = requests.idempotency_key(request)
    orders = PackedOrders()
    batch_hash = requests.BatchHash()
    async for body in bodies.batch(request):
        try:
            uploads = await context.uploads.blobs(caller.tenant, body.upload_ids())
            order = requests.to_order(body, caller.tenant, context.admission, uploads)
            await context.workloads.route(caller, order)
        except (ApiError, BadChoice, routing.Unroutable) as error:
            raise BadRequest(f"workloads[{len(orders)}]: {error}") from None
        await buffers.give_way()
        orders.append(order)
        if key:
            batch_hash.add(requests.meaning(body, order))
    idempotency = Idempotency(key, batch_hash.hexdigest()) if key else None
    created = await context.workloads.submit(caller, orders, idempotency)
    buffers.release()
    return created


async def _accepted(context: Context, written: Versioned[model.Workload], status: int) -> ASGIApp:
    """Render a workload that has just been submitted."""
    workload = written.state
    if workload.attempt:
        # A repeated request has found its workload under way, and its output is in the views.
        workload = await context.workloads.settle(written)
    return await _answer(context, workload, status)


async def _answer(context: Context, workload: model.Workload, status: int, *, explained: bool = False) -> ASGIApp:
    """Render a workload with its output. With `explained`, ask the scheduler what it waits for."""
    headers = {} if status == 200 else {"location": f"/v1/workloads/{workload.id}"}
    shown = await whole(workload, context)
    if explained:
        await explain_waits([shown], [workload], context)
    return as_json(status, shown, **headers)


@post("/v1/workloads", access=Access.USER, contract=Contract({201: Workload}, WorkloadRequest, [_KEY]))
async def create_workload(request: HttpRequest) -> ASGIApp:
    """Record a workload and hold it until it is started or killed."""
    return await _accepted(context_of(request), await _submit(request, held=True), 201)


@post("/v1/workloads/async", access=Access.USER, contract=Contract({202: Workload}, WorkloadRequest, [_KEY]))
async def queue_workload(request: HttpRequest) -> ASGIApp:
    """Queue a workload."""
    return await _accepted(context_of(request), await _submit(request, held=False), 202)


@post(
    "/v1/workloads/run",
    access=Access.USER,
    contract=Contract({200: Workload, 202: Workload}, WorkloadRequest, [_WAIT, _KEY]),
)
async def run_workload(request: HttpRequest) -> ASGIApp:
    """Queue a workload and wait for its end, 60 seconds by default."""
    context = context_of(request)
    wait_s = inputs.seconds(request, "wait", _DEFAULT_RUN_WAIT_S, _MAX_WAIT_S)
    workload = await context.workloads.settle(await _submit(request, held=False), wait_s)
    return await _answer(context, workload, 200 if workload.finished else 202, explained=True)


@post(
    "/v1/workloads/batch",
    access=Access.USER,
    contract=Contract({200: WorkloadBatch, 202: WorkloadBatch}, BatchRequest, [_WAIT, _KEY]),
)
async def queue_batch(request: HttpRequest) -> ASGIApp:
    """Queue up to 1,000 workloads, or none if any is invalid."""
    context = context_of(request)
    wait_s = inputs.seconds(request, "wait", 0, _MAX_WAIT_S)
    workloads = await context.workloads.settle_all(await _submit_batch(request), wait_s)
    finished = wait_s > 0 and all(workload.finished for workload in workloads)
    shown = long_json.long_list(await whole(workload, context) for workload in workloads)
    return as_json(200 if finished else 202, {"workloads": shown})


@get("/v1/workloads", access=Access.USER, contract=Contract({200: WorkloadPage}, parameters=_FILTERS))
async def list_workloads(request: HttpRequest) -> WorkloadPage:
    """List a page of workloads, newest first, without their output."""
    context = context_of(request)
    where = _filter(request)
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    views = await context.views.current()
    workloads, total = await views.workloads.page(identify(request).tenant, where, limit, offset)
    shown = list(map(summary, workloads))
    await explain_waits(shown, workloads, context)
    return WorkloadPage(shown, total, limit, offset)


def _filter(request: HttpRequest) -> Filter:
    labels = _label_filters(request)
    return Filter(
        status=inputs.choice(request, "status", model.TRANSITIONS),
        runtime=_runtime_filter(request),
        isolation=inputs.choice(request, "isolation", (*catalog.isolation_names(), model.REMOTE)),
        labels=labels,
    )


def _runtime_filter(request: HttpRequest) -> str | None:
    asked = request.query_params.get("runtime")
    if not asked:
        return None
    return routing.runtime_name(asked, sorted({*catalog.workload_runtimes(), *JOB_TYPES}))


def _label_filters(request: HttpRequest) -> tuple[str, ...]:
    """Return the labels that a list is to have, as the view stores them. Each is given as key=value or key:value."""
    labels: list[str] = []
    for text in request.query_params.getall("label", []):
        if not text:
            continue
        pair = re.split("[=:]", text, maxsplit=1)
        if len(pair) < 2 or len(labels) == _MAX_LABEL_FILTERS:
            raise BadRequest(f"label must be key=value, at most {_MAX_LABEL_FILTERS} times")
        key, value = pair
        labels += label_texts(requests.checked_labels({key: value}))
    return tuple(labels)


@get("/v1/workloads/{id:str}", access=Access.USER, contract=Contract({200: Workload}, parameters=[_WAIT]))
async def get_workload(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Get one workload, with its output so far."""
    context = context_of(request)
    wait_s = inputs.seconds(request, "wait", 0, _MAX_WAIT_S)
    workload = await context.workloads.get(identify(request).tenant, workload_id, wait_s)
    return await _answer(context, workload, 200, explained=True)


@get("/v1/workloads/{id:str}/program", access=Access.USER, contract=Contract({200: Program}))
async def get_program(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Get what a workload was asked to run."""
    context = context_of(request)
    submitted = await context.log.submission(identify(request).tenant, workload_id)
    program = await context.workloads.program(submitted)
    paths = [*program.files, *program.inputs]
    shown = Program(
        program.code, program.command, program.args, program.env, paths, program.entry or None, program.compiler_args
    )
    return as_json(200, replace(shown, code=long_json.text(program.code)))


@delete("/v1/workloads/{id:str}", status_code=200, access=Access.USER, contract=Contract({200: Workload}))
async def kill_workload(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Kill a workload and every process that it started."""
    context = context_of(request)
    killed = await context.workloads.kill(identify(request), workload_id)
    return await _answer(context, killed, 200)


@post("/v1/workloads/{id:str}/start", access=Access.USER, contract=Contract({202: Workload}))
async def start_workload(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Queue a held workload."""
    context = context_of(request)
    queued = await context.workloads.start(identify(request), workload_id)
    return await _answer(context, queued, 202)


@post("/v1/workloads/{id:str}/rerun", access=Access.USER, contract=Contract({202: Workload}, parameters=[_KEY]))
async def rerun_workload(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Queue a new workload from the same request."""
    context = context_of(request)
    caller = identify(request)
    order = await context.workloads.order_for_rerun(caller, workload_id)
    idempotency = await requests.idempotency(request, meaning=workload_id)
    [created] = await context.workloads.submit(caller, [order], idempotency)
    # Its program may be large, and the room for it is released next.
    del order
    buffers.release()
    return await _accepted(context, created, 202)


ROUTES = [
    create_workload,
    queue_workload,
    run_workload,
    queue_batch,
    list_workloads,
    get_workload,
    get_program,
    kill_workload,
    start_workload,
    rerun_workload,
]
