"""Services' events and logs, as they happen."""

from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing
from itertools import chain

import msgspec
from litestar import get
from litestar.types import ASGIApp

from vulcan.api.core import event_feed
from vulcan.api.core.context import Context, context_of
from vulcan.api.faces.services.deployments import OF_A_TENANT, Id, existing
from vulcan.api.faces.services.responses import ServiceEvent
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import EVENT_STREAM, Contract, Parameter
from vulcan.api.http.streaming import HEARTBEAT, Body, sse_event, sse_json
from vulcan_events import service, service_log
from vulcan_events.content import to_bytes
from vulcan_events.envelope import Event, Recorded
from vulcan_events.output import Chunk, Line, LineSplitter

_FEW_BYTES = 4 << 10
_FILTERS = [
    Parameter("service_id", str, "Only this service's."),
    Parameter("since_id", int, "Those after this id. By default all."),
    Parameter("include_logs", bool, "Also what the services print."),
    inputs.RESUME[1],
]


def _lines(chunk: Chunk) -> Iterator[Line]:
    """Yield the lines of a service's chunk, which ends where a line does."""
    splitter = LineSplitter()
    for batch in chain(splitter.feed(chunk), splitter.close()):
        assert isinstance(batch, list), "this splitter keeps lines of any length"
        yield from batch


async def _chunks(context: Context, tenant: str, output_id: str, after: int) -> AsyncIterator[tuple[int, Chunk]]:
    """Yield a service's chunks after a sequence. Past the first few bytes, each waits for room in the buffers."""
    size_bytes = 0
    async for sequence, chunk in context.log.output.read(tenant, output_id, after):
        size_bytes += sum(len(to_bytes(part.data)) for part in chunk.parts)
        if size_bytes > _FEW_BYTES:
            await buffers.before_large_piece()
        yield sequence, chunk


async def _written_lines(context: Context, event: Event, written: service_log.Written) -> AsyncIterator[object]:
    async for sequence, chunk in _chunks(context, event.tenant, event.aggregate, written.after):
        if sequence > written.through:
            return
        for each in _lines(chunk):
            yield {"stream": each.stream, "line": each.line}


async def _log_event(context: Context, recorded: Recorded, written: service_log.Written) -> AsyncIterator[bytes]:
    """Yield the event for some of a service's output, unless that output is no longer kept."""
    lines = _written_lines(context, recorded.event, written)
    if (first := await anext(lines, None)) is None:
        return

    async def all_lines() -> AsyncIterator[object]:
        yield first
        async for line in lines:
            yield line

    payload = {"lines": long_json.long_list(all_lines())}
    shown = ServiceEvent(recorded.sequence, "service_log", recorded.event.time, written.service_id, payload)
    async for piece in sse_json(shown, shown.id):
        yield piece


@get("/events", **OF_A_TENANT, contract=Contract({200: EVENT_STREAM}, parameters=_FILTERS))
async def stream_service_events(request: HttpRequest) -> ASGIApp:
    """The events of the caller's services. Their ids are places in the log, and so are good on every node."""
    context, tenant, query = context_of(request), identify(request).tenant, request.query_params
    since = inputs.whole_number("since_id", query.get("since_id") or None) or 0
    last = inputs.whole_number("Last-Event-ID", request.headers.get("last-event-id") or None)
    kinds = [service.KIND.name, *[service_log.KIND.name] * inputs.flag(request, "include_logs")]
    only = query.get("service_id") or None

    async def shown(recorded: Recorded) -> AsyncIterator[bytes]:
        if isinstance(fact := recorded.event.fact(), service_log.Written):
            if only in (None, fact.service_id):
                async for piece in long_json.gathered(_log_event(context, recorded, fact)):
                    yield piece
        elif only in (None, recorded.event.aggregate) and (event := ServiceEvent.of(recorded)):
            yield sse_event(msgspec.json.encode(event).decode(), id_=event.id).encode()

    async def body() -> Body:
        async with aclosing(event_feed.follow(context, tenant, kinds, since if last is None else last)) as feed:
            async for recorded in feed:
                if recorded is None:
                    yield HEARTBEAT
                    continue
                async for piece in shown(recorded):
                    yield piece

    return context.streams.sse(body())


@get(
    "/services/{service_id:str}/logs",
    **OF_A_TENANT,
    contract=Contract(
        {200: EVENT_STREAM}, parameters=[*inputs.RESUME, Parameter("follow", bool, "false ends at the newest.")]
    ),
)
async def stream_service_logs(request: HttpRequest, service_id: Id) -> ASGIApp:
    """The lines that are kept, and those that come, until the service has stopped, crashed or been deleted."""
    context, tenant, first = context_of(request), identify(request).tenant, inputs.resume_from(request) or 0
    output_id = (await existing(context, tenant, service_id)).state.output_id
    follows, streams = inputs.truth("follow", request.query_params.get("follow", "true")), context.streams
    after = max(0, first // service_log.CHUNK_BYTES - 1)

    async def news() -> AsyncIterator[bytes]:
        nonlocal after
        async for after, chunk in _chunks(context, tenant, output_id, after):  # noqa: B020
            # No count from the first line would survive the dropping of old ones.
            for number, line in enumerate(_lines(chunk), after * service_log.CHUNK_BYTES):
                if number >= first:
                    yield sse_event(line.line, id_=number).encode()

    async def body() -> Body:
        with context.views.changes.watch(tenant, service_id, output_id) as changed:
            while not streams.closing:
                found = await context.views.services.get(tenant, service_id)
                async for piece in long_json.gathered(news()):
                    yield piece
                buffers.release()
                state = found.state if found and found.state.output_id == output_id else None
                if state is None or state.finished or not follows:
                    yield sse_event(state.status if state else "deleted", name="done").encode()
                    return
                while not await streams.pause(changed, streams.heartbeat_s):
                    yield HEARTBEAT

    return streams.sse(body())


ROUTES = [stream_service_events, stream_service_logs]
