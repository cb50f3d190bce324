"""Services' events and logs, as they happen."""

from collections.abc import AsyncIterator
from contextlib import aclosing

import msgspec
from litestar import get
from litestar.types import ASGIApp

from vulcan.api.core import event_feed
from vulcan.api.core.context import Context, context_of
from vulcan.api.core.services import output
from vulcan.api.faces.services.requests import OF_A_TENANT, Id
from vulcan.api.faces.services.responses import ServiceEvent
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import EVENT_STREAM, Contract, Parameter
from vulcan.api.http.streaming import HEARTBEAT, Body, sse_event, sse_json
from vulcan_events import service, service_log
from vulcan_events.envelope import Recorded
from vulcan_events.output import Line

_FILTERS = [
    Parameter("service_id", str, "Only this service's."),
    Parameter("since_id", int, "Those after this id. By default all."),
    Parameter("include_logs", bool, "Also what the services print."),
    inputs.RESUME[1],
]


@get("/events", **OF_A_TENANT, contract=Contract({200: EVENT_STREAM}, parameters=_FILTERS))
async def stream_service_events(request: HttpRequest) -> ASGIApp:
    """Stream the events of the caller's services. Their ids are places in the log, and so are good on every node."""
    context = context_of(request)
    tenant = identify(request).tenant
    after = _last_seen(request)
    kinds = [service.KIND.name]
    if inputs.flag(request, "include_logs"):
        kinds.append(service_log.KIND.name)
    only_id = request.query_params.get("service_id") or None

    async def body() -> Body:
        async with aclosing(event_feed.follow(context, tenant, kinds, after)) as feed:
            async for recorded in feed:
                if recorded is None:
                    yield HEARTBEAT
                    continue
                async for piece in _render_event(context, recorded, only_id):
                    yield piece

    return context.streams.sse(body())


def _last_seen(request: HttpRequest) -> int:
    """Return the id to stream after. A reconnecting EventSource repeats its URL, so the header wins."""
    in_query = inputs.whole_number("since_id", request.query_params.get("since_id") or None)
    in_header = inputs.whole_number("Last-Event-ID", request.headers.get("last-event-id") or None)
    if in_header is not None:
        return in_header
    return in_query or 0


async def _render_event(context: Context, recorded: Recorded, only_id: str | None) -> AsyncIterator[bytes]:
    """Yield an event in pieces, or nothing if it is of another service than `only_id`."""
    fact = recorded.event.fact()
    service_id = fact.service_id if isinstance(fact, service_log.Written) else recorded.event.aggregate
    if only_id is not None and service_id != only_id:
        return
    if isinstance(fact, service_log.Written):
        async for piece in long_json.gathered(_render_log_event(context, recorded, fact)):
            yield piece
    elif event := ServiceEvent.of(recorded):
        yield sse_event(msgspec.json.encode(event).decode(), id_=event.id).encode()


async def _render_log_event(context: Context, recorded: Recorded, written: service_log.Written) -> AsyncIterator[bytes]:
    """Yield the event for some of a service's output, unless that output is no longer retained."""
    lines = output.written_lines(context.log, recorded.event, written)
    first = await anext(lines, None)
    if first is None:
        return
    payload = {"lines": long_json.long_list(_shown_lines(first, lines))}
    shown = ServiceEvent(recorded.sequence, "service_log", recorded.event.time, written.service_id, payload)
    async for piece in sse_json(shown, shown.id):
        yield piece


async def _shown_lines(first: Line, rest: AsyncIterator[Line]) -> AsyncIterator[object]:
    yield {"stream": first.stream, "line": first.line}
    async for line in rest:
        yield {"stream": line.stream, "line": line.line}


@get(
    "/services/{service_id:str}/logs",
    **OF_A_TENANT,
    contract=Contract(
        {200: EVENT_STREAM}, parameters=[*inputs.RESUME, Parameter("follow", bool, "false ends at the newest.")]
    ),
)
async def stream_service_logs(request: HttpRequest, service_id: Id) -> ASGIApp:
    """Stream the retained lines and those that come, until the service has stopped, crashed or been deleted."""
    context = context_of(request)
    streams = context.streams
    tenant = identify(request).tenant
    first = inputs.resume_from(request) or 0
    found = await context.services.get(tenant, service_id)
    output_id = found.state.output_id
    follows = inputs.truth("follow", request.query_params.get("follow", "true"))
    reader = output.NumberedLines(context.log, tenant, output_id, first)

    async def new_lines() -> AsyncIterator[bytes]:
        async for number, line in reader.read():
            yield sse_event(line.line, id_=number).encode()

    async def body() -> Body:
        with context.views.changes.watch(tenant, service_id, output_id) as changed:
            while not streams.closing:
                # The state is read first, so that no line can come between the last read and `done`.
                seen = await context.views.services.get(tenant, service_id)
                async for piece in long_json.gathered(new_lines()):
                    yield piece
                buffers.release()
                # A service that was deployed again under the same id has another output.
                if seen is None or seen.state.output_id != output_id:
                    yield sse_event("deleted", name="done").encode()
                    return
                if seen.state.finished or not follows:
                    yield sse_event(seen.state.status, name="done").encode()
                    return
                while not await streams.pause(changed, streams.heartbeat_s):
                    yield HEARTBEAT

    return streams.sse(body())


ROUTES = [stream_service_events, stream_service_logs]
