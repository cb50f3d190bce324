"""Decoding the bodies that ask for workloads.

A body may hold millions of JSON values, and making an object of each would stall the event loop. So the values of a
large body are counted before it is decoded, and a large batch is decoded one workload at a time. Every value takes at
least a byte, so a body of no more than `inputs.MAX_VALUES` bytes needs neither.
"""

from collections.abc import AsyncIterator
from typing import Any

import msgspec
from msgspec import Raw, Struct, field

from vulcan.api.core.context import context_of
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


# This takes the start of a list, one item more than a batch may have. The decoder skips the rest, and makes nothing
# of it. The fields past the end of a shorter list stay empty.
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
    first_items = inputs.parse(content, _UndecodedBatch).workloads
    items = [item for item in msgspec.structs.astuple(first_items) if item]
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
    return await inputs.read_body(request, context_of(request).settings.max_request_bytes)


async def _decode(content: bytes) -> WorkloadRequest:
    if len(content) > inputs.MAX_VALUES:
        await _require_few_values(content)
    body = inputs.parse(content, WorkloadRequest)
    await buffers.give_way()
    return body


async def _require_few_values(content: bytes) -> None:
    """Refuse a workload with too many values. A part that is passed on as it was written counts as one."""
    count = await inputs.count_values(content)
    if count <= inputs.MAX_VALUES:
        return
    verbatim = inputs.parse(content, _Verbatim)
    await buffers.give_way()
    call = verbatim.http or _Call()
    for part in (verbatim.input, call.body):
        count -= await inputs.count_values(bytes(part)) - 1
    inputs.require_few_values(count)
