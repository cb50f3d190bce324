"""Services' events and logs, as they happen."""

from collections.abc import AsyncIterator
from contextlib import aclosing

import msgspec
from litestar import get
from litestar.types import ASGIApp

from vulcan.api import event_feed, inputs
from vulcan.api.context import Context, context_of
from vulcan.api.identity import identify
from vulcan.api.inputs import HttpRequest
from vulcan.api.openapi import EVENT_STREAM, Contract, Parameter
from vulcan.api.services.deployments import OF_A_TENANT, Id, existing
from vulcan.api.services.responses import ServiceEvent
from vulcan.api.streaming import HEARTBEAT, Body, sse_event
from vulcan_events import service, service_log
from vulcan_events.envelope import Recorded
from vulcan_events.output import Chunk, Line, LineSplitter

_FILTERS = [
    Parameter("service_id", str, "Only this service's."),
    Parameter("since_id", int, "Those after this id. By default all."),
    Parameter("include_logs", bool, "Also what the services print."),
    inputs.RESUME[1],
]


def _lines(chunk: Chunk) -> list[Line]:
    """A service's chunks end where lines do."""
    splitter = LineSplitter()
    return splitter.feed(chunk) + splitter.close()


async def _log_event(context: Context, recorded: Recorded, written: service_log.Written) -> ServiceEvent | None:
    """None where the output is no longer kept."""
    event, lines = recorded.event, list[Line]()
    async for sequence, chunk in context.log.output.read(event.tenant, event.aggregate, written.after):
        if sequence > written.through:
            break
        lines += _lines(chunk)
    payload = {"lines": [{"stream": each.stream, "line": each.line} for each in lines]}
    return ServiceEvent(recorded.sequence, "service_log", event.time, written.service_id, payload) if lines else None


@get("/events", **OF_A_TENANT, contract=Contract({200: EVENT_STREAM}, parameters=_FILTERS))
async def stream_service_events(request: HttpRequest) -> ASGIApp:
    """The events of the caller's services. Their ids are places in the log, and so are good on every node."""
    context, tenant, query = context_of(request), identify(request).tenant, request.query_params
    since = inputs.whole_number("since_id", query.get("since_id") or None) or 0
    last = inputs.whole_number("Last-Event-ID", request.headers.get("last-event-id") or None)
    kinds = [service.KIND.name, *[service_log.KIND.name] * inputs.flag(request, "include_logs")]
    only = query.get("service_id") or None

    async def shown(recorded: Recorded) -> ServiceEvent | None:
        if isinstance(fact := recorded.event.fact(), service_log.Written):
            return await _log_event(context, recorded, fact) if only in (None, fact.service_id) else None
        return ServiceEvent.of(recorded) if only in (None, recorded.event.aggregate) else None

    async def body() -> Body:
        async with aclosing(event_feed.follow(context, tenant, kinds, since if last is None else last)) as feed:
            async for recorded in feed:
                if recorded is None:
                    yield HEARTBEAT
                elif event := await shown(recorded):
                    yield sse_event(msgspec.json.encode(event).decode(), id_=event.id).encode()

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
        async for after, chunk in context.log.output.read(tenant, output_id, after):  # noqa: B020
            # No count from the first line would survive the dropping of old ones.
            numbered = enumerate(_lines(chunk), after * service_log.CHUNK_BYTES)
            yield "".join(sse_event(line.line, id_=number) for number, line in numbered if number >= first).encode()

    async def body() -> Body:
        with context.views.changes.watch(tenant, service_id, output_id) as changed:
            while not streams.closing:
                found = await context.views.services.get(tenant, service_id)
                async for piece in news():
                    yield piece
                state = found.state if found and found.state.output_id == output_id else None
                if state is None or state.finished or not follows:
                    yield sse_event(state.status if state else "deleted", name="done").encode()
                    return
                while not await streams.pause(changed, streams.heartbeat_s):
                    yield HEARTBEAT

    return streams.sse(body())


ROUTES = [stream_service_events, stream_service_logs]
