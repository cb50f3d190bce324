"""Creating submissions and reading them, alone or in batches."""

from collections.abc import AsyncIterator, Sequence
from typing import Annotated, Any

from litestar import get, post
from litestar.params import PathParameter
from litestar.types import ASGIApp
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.faces.judge0 import rendering, requests
from vulcan.api.faces.judge0.options import MAX_BATCH
from vulcan.api.faces.judge0.requests import LANGUAGE_LABEL, SubmissionBatch, SubmissionRequest
from vulcan.api.faces.judge0.tables import PREFIX
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog.routing import Unroutable
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.errors import NotFound
from vulcan_events.workload import Workload

_MAX_WAIT_S = 3600
_BASE64 = Parameter("base64_encoded", bool, "Whether source, input and output are in base64.")
_FIELDS = Parameter("fields", str, "The fields to show, with commas, or * for all.")
_WAIT = Parameter("wait", bool, "Whether to answer with the result, and not only with a token.")
_TOKENS = Parameter("tokens", str, f"Up to {MAX_BATCH} tokens, with commas.")

Submission = dict[str, Any]


class Token(Struct):
    token: str


class Submissions(Struct):
    submissions: list[Submission | None]


async def _submit(request: HttpRequest, bodies: Sequence[SubmissionRequest]) -> list[Versioned[Workload]]:
    """Queue all of the submissions, or none. Judge0 refuses one with a 422."""
    context = context_of(request)
    caller = identify(request)
    is_base64 = inputs.flag(request, _BASE64.name)
    orders = []
    for position, body in enumerate(bodies):
        try:
            order = await requests.to_order(body, caller.tenant, context, is_base64=is_base64, shares=len(bodies))
            await context.workloads.route(caller, order)
        except (BadRequest, Unroutable) as error:
            place = f"submissions[{position}]: " if len(bodies) > 1 else ""
            raise ApiError(422, f"{place}{error}") from None
        orders.append(order)
    return await context.workloads.submit(caller, orders, idempotency=None, new_id=rendering.new_workload_id)


async def _find(request: HttpRequest, token: str) -> Workload | None:
    workload_id = rendering.workload_id_of(token)
    if workload_id is None:
        return None
    try:
        workload = await context_of(request).workloads.get(identify(request).tenant, workload_id)
    except NotFound:
        return None
    # Any client can set the label, so it is not taken on trust.
    language_id = workload.labels.get(LANGUAGE_LABEL, "")
    is_submission = language_id.isascii() and language_id.isdecimal() and workload.case_count == 1
    return workload if is_submission else None


def _fields(request: HttpRequest) -> Sequence[str]:
    return rendering.chosen_fields(inputs.several(request, _FIELDS.name))


async def _shown(request: HttpRequest, workload: Workload) -> Submission:
    is_base64 = inputs.flag(request, _BASE64.name)
    return await rendering.submission(workload, _fields(request), context_of(request), is_base64=is_base64)


@post(
    f"{PREFIX}/submissions",
    access=Access.USER,
    contract=Contract({201: Submission}, SubmissionRequest, [_BASE64, _WAIT, _FIELDS]),
)
async def judge0_submit(request: HttpRequest) -> ASGIApp:
    """Queue a submission, and answer with its token or wait for its result."""
    waits = inputs.flag(request, _WAIT.name)
    # A mistake in these is refused before anything runs.
    _fields(request)
    [created] = await _submit(request, [await inputs.body(request, SubmissionRequest, few_values=True)])
    buffers.release()
    if not waits:
        return as_json(201, Token(rendering.token_of(created.state.id)))
    workload = await context_of(request).workloads.settle(created, _MAX_WAIT_S)
    return as_json(201, await _shown(request, workload))


@post(
    f"{PREFIX}/submissions/batch", access=Access.USER, contract=Contract({201: list[Token]}, SubmissionBatch, [_BASE64])
)
async def judge0_submit_batch(request: HttpRequest) -> list[Token]:
    """Queue several submissions, or none if any is invalid."""
    if inputs.flag(request, _WAIT.name):
        raise BadRequest("wait is not supported for a batch")
    batch = await inputs.body(request, SubmissionBatch, few_values=True)
    return [Token(rendering.token_of(each.state.id)) for each in await _submit(request, batch.submissions)]


@get(
    f"{PREFIX}/submissions/batch",
    access=Access.USER,
    contract=Contract({200: Submissions}, parameters=[_TOKENS, _BASE64, _FIELDS]),
)
async def judge0_get_batch(request: HttpRequest) -> ASGIApp:
    """Get several submissions. One that does not exist is null."""
    tokens = inputs.several(request, _TOKENS.name)
    if not 1 <= len(tokens) <= MAX_BATCH:
        raise BadRequest(f"tokens must have from 1 to {MAX_BATCH} tokens")
    # A mistake in these is refused before the answer has begun.
    _fields(request)
    inputs.flag(request, _BASE64.name)
    workloads = [await _find(request, token) for token in tokens]

    async def each() -> AsyncIterator[Submission | None]:
        for workload in workloads:
            yield await _shown(request, workload) if workload else None

    return as_json(200, {"submissions": long_json.long_list(each())})


@get(
    f"{PREFIX}/submissions/{{token:str}}",
    access=Access.USER,
    contract=Contract({200: Submission}, parameters=[_BASE64, _FIELDS]),
)
async def judge0_get(request: HttpRequest, token: Annotated[str, PathParameter()]) -> ASGIApp:
    """Get one submission."""
    workload = await _find(request, token)
    if workload is None:
        raise NotFound("submission not found")
    return as_json(200, await _shown(request, workload))


ROUTES = [judge0_submit, judge0_submit_batch, judge0_get_batch, judge0_get]
