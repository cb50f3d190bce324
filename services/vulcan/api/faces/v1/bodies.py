"""Decodes the bodies that ask for workloads. A large one is measured first, since it may hold millions of values."""

from collections.abc import AsyncIterator
from typing import Any

import msgspec
from msgspec import Raw, Struct, field

from vulcan.api.faces.v1.requests import MAX_BATCH, BatchRequest, WorkloadRequest
from vulcan.api.http import buffers, inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.inputs import HttpRequest


class _Call(Struct):
    body: Raw = field(default_factory=Raw)


class _Verbatim(Struct):
    """The parts of a workload that are passed on as they were written, and so may hold any number of values."""

    input: Raw = field(default_factory=Raw)
    http: _Call | None = None


# The start of a list, one item longer than a batch may be. The decoder skips the rest, and makes nothing of it.
_FirstItems: Any = msgspec.defstruct(
    "FirstItems",
    [(f"item_{number}", Raw, field(default_factory=Raw)) for number in range(MAX_BATCH + 1)],
    array_like=True,
)


class _UndecodedBatch(Struct, forbid_unknown_fields=True):
    workloads: _FirstItems


async def workload(request: HttpRequest) -> WorkloadRequest:
    return await _decode(await _content(request))


async def batch(request: HttpRequest) -> AsyncIterator[WorkloadRequest]:
    """Yield a batch's workloads. Those of a large batch are decoded one at a time."""
    content = await _content(request)
    if len(content) <= inputs.MAX_VALUES:
        for body in inputs.parse(content, BatchRequest).workloads:
            yield body
        return
    items = [item for item in msgspec.structs.astuple(inputs.parse(content, _UndecodedBatch).workloads) if item]
    if len(items) > MAX_BATCH:
        raise BadRequest(f"invalid request: a batch holds at most {MAX_BATCH} workloads")
    for position, item in enumerate(items):
        await buffers.give_way()
        try:
            body = await _decode(bytes(item))
        except ApiError as error:
            raise BadRequest(f"workloads[{position}]: {error}") from None
        yield body


async def _content(request: HttpRequest) -> bytes:
    return await inputs.read_body(request, request.app.state.context.settings.max_request_bytes)


async def _decode(content: bytes) -> WorkloadRequest:
    if len(content) > inputs.MAX_VALUES and (count := await inputs.count_values(content)) > inputs.MAX_VALUES:
        verbatim = inputs.parse(content, _Verbatim)
        await buffers.give_way()
        for part in (verbatim.input, (verbatim.http or _Call()).body):
            count -= await inputs.count_values(bytes(part)) - 1
        inputs.require_few_values(count)
    body = inputs.parse(content, WorkloadRequest)
    await buffers.give_way()
    return body
