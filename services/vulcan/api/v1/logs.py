"""A workload's output, as it happens or afterwards."""

from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing

import msgspec
from litestar import get
from litestar.types import ASGIApp
from msgspec import Struct

from vulcan.api import inputs
from vulcan.api.context import Context, context_of
from vulcan.api.identity import Access, identify
from vulcan.api.inputs import RESUME, HttpRequest
from vulcan.api.openapi import EVENT_STREAM, JSON, Contract
from vulcan.api.streaming import HEARTBEAT, Body, sse_event, streamed
from vulcan.api.v1.workloads import Id
from vulcan_events.output import Chunk, Line, LineSplitter
from vulcan_events.workload import Workload

# A chunk, the finished workload as the last item, or None after a silence.
Item = Chunk | Workload | None

_LINES_AT_ONCE = 2000


class History(Struct):
    workload_id: str
    lines: list[Line]


async def _follow(context: Context, workload: Workload) -> AsyncGenerator[Item, None]:
    cursor, streams = context.views.output.cursor(), context.streams
    with context.views.changes.watch(workload.tenant, workload.id) as changed:
        while True:
            workload = await context.workloads.viewed(workload.tenant, workload.id)
            async for chunk in cursor.read(workload):
                yield chunk
            if workload.finished:
                yield workload
            if workload.finished or streams.closing:
                return
            if not await streams.pause(changed, streams.heartbeat_s):
                yield None


def _done(workload: Workload) -> bytes:
    return sse_event(workload.status, name="done").encode()


def _slices(lines: list[Line], first: int, end: int | None = None) -> list[list[Line]]:
    """The lines from `first` to before `end`, in pieces small enough to render without stalling."""
    start = lines[0].seq if lines else 0
    wanted = lines[max(0, first - start) : None if end is None else max(0, end - start)]
    return [wanted[at : at + _LINES_AT_ONCE] for at in range(0, len(wanted), _LINES_AT_ONCE)]


@get("/v1/workloads/{id:str}/logs", access=Access.USER, contract=Contract({200: EVENT_STREAM}, parameters=RESUME))
async def stream_logs(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """The lines of an unfinished workload. With `from` or Last-Event-ID, of a finished one too, then `done`."""
    context, first = context_of(request), inputs.resume_from(request)
    workload = await context.workloads.get(identify(request).tenant, workload_id)

    async def body() -> Body:
        if workload.finished and first is None:
            return
        splitter = LineSplitter()
        async with aclosing(_follow(context, workload)) as items:
            async for item in items:
                if item is None:
                    yield HEARTBEAT
                    continue
                for lines in _slices(splitter.feed(item) if isinstance(item, Chunk) else splitter.close(), first or 0):
                    yield "".join([sse_event(line.line, id_=line.seq) for line in lines]).encode()
                if isinstance(item, Workload) and first is not None:
                    yield _done(item)

    return context.streams.sse(body())


@get("/v1/workloads/{id:str}/output", access=Access.USER, contract=Contract({200: EVENT_STREAM}, parameters=RESUME))
async def stream_output(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """The exact bytes of stdout and stderr in chunks, without waiting for lines to end, then `done`."""
    context, first = context_of(request), inputs.resume_from(request) or 0
    workload = await context.workloads.get(identify(request).tenant, workload_id)

    async def body() -> Body:
        number = 0
        async with aclosing(_follow(context, workload)) as items:
            async for item in items:
                if not isinstance(item, Chunk):
                    yield _done(item) if item else HEARTBEAT
                    continue
                if number >= first:
                    yield sse_event(msgspec.json.encode(item).decode(), id_=number).encode()
                number += 1

    return context.streams.sse(body())


@get(
    "/v1/workloads/{id:str}/logs/history",
    access=Access.USER,
    contract=Contract({200: History}, parameters=[RESUME[0], inputs.PAGING[0]]),
)
async def log_history(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """The lines so far."""
    context, first = context_of(request), inputs.whole_number("from", request.query_params.get("from")) or 0
    limit = inputs.whole_number("limit", request.query_params.get("limit"))
    workload = await context.workloads.get(identify(request).tenant, workload_id)

    async def batches() -> AsyncIterator[list[Line]]:
        splitter = LineSplitter()
        async for chunk in context.views.output.cursor().read(workload):
            yield splitter.feed(chunk)
        if workload.finished:
            yield splitter.close()

    async def body() -> Body:
        yield b'{"workload_id":"%s","lines":[' % workload.id.encode()
        separator = b""
        async for batch in batches():
            for lines in _slices(batch, first, None if limit is None else first + limit):
                yield separator + msgspec.json.encode(lines)[1:-1]
                separator = b","
        yield b"]}"

    return streamed(body(), 200, {"content-type": JSON})


ROUTES = [stream_logs, stream_output, log_history]
