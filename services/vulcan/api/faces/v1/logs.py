"""A workload's output, as it happens or afterwards."""

import itertools
import math
from collections.abc import AsyncIterator, Callable
from contextlib import aclosing

import msgspec
from litestar import get
from litestar.types import ASGIApp
from msgspec import Struct
from msgspec.structs import replace

from vulcan.api.core.context import Context, context_of
from vulcan.api.core.line_reader import LineReader
from vulcan.api.faces.v1.workloads import Id
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import RESUME, HttpRequest
from vulcan.api.http.openapi import EVENT_STREAM, Contract
from vulcan.api.http.streaming import HEARTBEAT, Body, as_json, sse_data, sse_event, sse_json
from vulcan_events.output import Chunk, Line, LongLine
from vulcan_events.workload import Workload


class History(Struct):
    workload_id: str
    lines: list[Line]


def _in_pieces(chunk: Chunk) -> Chunk:
    """Return a chunk whose long texts are encoded piece by piece, since JSON may make them six times as large."""
    parts = [
        replace(part, data=long_json.text(part.data)) if isinstance(part.data, str) else part for part in chunk.parts
    ]
    return replace(chunk, parts=parts)


async def _nothing() -> Body:
    yield b""


async def _follow(
    context: Context, workload: Workload, news: Callable[[Workload], AsyncIterator[bytes]], *, says_done: bool
) -> Body:
    """Yield what `news` makes of the workload at each change, until it has finished or the server stops."""
    streams = context.streams
    with context.views.changes.watch(workload.tenant, workload.id) as changed:
        while True:
            workload = await context.workloads.viewed(workload.tenant, workload.id)
            async with aclosing(long_json.gathered(news(workload))) as pieces:
                async for piece in pieces:
                    yield piece
                    # It may be large, and the next may be long in coming.
                    del piece
            buffers.release()
            if workload.finished and says_done:
                yield sse_event(workload.status, name="done").encode()
            if workload.finished or streams.closing:
                return
            if not await streams.pause(changed, streams.heartbeat_s):
                yield HEARTBEAT


@get("/v1/workloads/{id:str}/logs", access=Access.USER, contract=Contract({200: EVENT_STREAM}, parameters=RESUME))
async def stream_logs(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Stream the lines of an unfinished workload. With `from` or Last-Event-ID, a finished one's too, then `done`."""
    context = context_of(request)
    first = inputs.resume_from(request)
    workload = await context.workloads.get(identify(request).tenant, workload_id)
    if workload.finished and first is None:
        return context.streams.sse(_nothing())
    reader = LineReader(context.views, first or 0)

    async def news(workload: Workload) -> AsyncIterator[bytes]:
        async for batch in reader.read(workload):
            if isinstance(batch, LongLine):
                yield b"id: %d\ndata: " % batch.line.seq
                async for text in reader.text(workload, batch):
                    yield sse_data(text).encode()
                yield b"\n\n"
            else:
                yield "".join([sse_event(line.line, id_=line.seq) for line in batch]).encode()

    return context.streams.sse(_follow(context, workload, news, says_done=first is not None))


@get("/v1/workloads/{id:str}/output", access=Access.USER, contract=Contract({200: EVENT_STREAM}, parameters=RESUME))
async def stream_output(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Stream the exact bytes of stdout and stderr in chunks, without waiting for lines to end, then `done`."""
    context = context_of(request)
    first = inputs.resume_from(request) or 0
    workload = await context.workloads.get(identify(request).tenant, workload_id)
    cursor = context.views.output.cursor(buffers.before_large_piece)
    numbers = itertools.count()

    async def news(workload: Workload) -> AsyncIterator[bytes]:
        async for chunk in cursor.read(workload):
            number = next(numbers)
            if number >= first:
                async for piece in sse_json(_in_pieces(chunk), number):
                    yield piece

    return context.streams.sse(_follow(context, workload, news, says_done=True))


@get(
    "/v1/workloads/{id:str}/logs/history",
    access=Access.USER,
    contract=Contract({200: History}, parameters=[RESUME[0], inputs.PAGING[0]]),
)
async def log_history(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Get the lines so far."""
    context = context_of(request)
    first = inputs.whole_number("from", request.query_params.get("from")) or 0
    limit = inputs.whole_number("limit", request.query_params.get("limit"))
    workload = await context.workloads.get(identify(request).tenant, workload_id)
    reader = LineReader(context.views, first)
    end = math.inf if limit is None else first + limit

    async def items() -> AsyncIterator[object]:
        async for batch in reader.read(workload):
            if isinstance(batch, LongLine):
                if batch.line.seq < end:
                    yield replace(batch.line, line=long_json.long_text(reader.text(workload, batch)))
            elif lines := [line for line in batch if line.seq < end]:
                # Without its brackets, a list of many lines passes as one item, which saves encoding each alone.
                yield msgspec.Raw(msgspec.json.encode(lines)[1:-1])
            if reader.count >= end:
                return

    return as_json(200, {"workload_id": workload.id, "lines": long_json.long_list(items())})


ROUTES = [stream_logs, stream_output, log_history]
