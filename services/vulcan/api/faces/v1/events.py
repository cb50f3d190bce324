"""Events, straight from the log."""

from contextlib import aclosing

import msgspec
from litestar import get
from litestar.types import ASGIApp
from msgspec import Struct

from vulcan.api.core import event_feed
from vulcan.api.core.context import context_of
from vulcan.api.faces.v1.workloads import Id
from vulcan.api.http import inputs, long_json
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import RESUME, HttpRequest
from vulcan.api.http.openapi import EVENT_STREAM, Contract, Parameter
from vulcan.api.http.streaming import HEARTBEAT, Body, as_json, sse_event
from vulcan.text.choices import one_of
from vulcan_events import envelope, workload
from vulcan_events.envelope import NumberedEvent
from vulcan_events.kinds import KINDS

_FILTERS = [Parameter("kind", str, "Only this kind of aggregate."), Parameter("type", list[str], "Only these types.")]


class Events(Struct):
    events: list[NumberedEvent]


@get("/v1/workloads/{id:str}/events", access=Access.USER, contract=Contract({200: Events}))
async def workload_events(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Get a workload's history."""
    log = context_of(request).log
    tenant = identify(request).tenant
    # This raises NotFound, which must come before the answer starts.
    await log.workloads.last_sequence(tenant, workload_id)
    history = log.events.read(tenant, workload.KIND.name, 0, workload_id)
    return as_json(200, {"events": long_json.long_list(NumberedEvent.of(recorded) async for recorded in history)})


@get("/v1/events", access=Access.USER, contract=Contract({200: EVENT_STREAM}, parameters=[*RESUME, *_FILTERS]))
async def stream_events(request: HttpRequest) -> ASGIApp:
    """Stream the caller's events from now on, or from the sequence `from`."""
    context = context_of(request)
    caller = identify(request)
    first = inputs.resume_from(request)
    kind = inputs.choice(request, "kind", KINDS)
    kinds = [kind] if kind else []
    types = {one_of("type", each, envelope.known_types()) for each in inputs.several(request, "type")}
    hidden_kinds = event_feed.hidden_kinds(context, caller)
    head = await context.log.events.head()
    after = head if first is None else max(0, first - 1)

    def is_shown(event: envelope.Event) -> bool:
        if event.kind in hidden_kinds:
            return False
        return not types or event.type in types

    async def body() -> Body:
        # This tells a reader who is cut off before its first event where to resume.
        yield b"id: %d\n\n" % after
        async with aclosing(event_feed.follow(context, caller.tenant, kinds, after)) as feed:
            async for recorded in feed:
                if recorded is None:
                    yield HEARTBEAT
                elif is_shown(recorded.event):
                    yield _render(recorded)

    return context.streams.sse(body())


def _render(recorded: envelope.Recorded) -> bytes:
    data = msgspec.json.encode(NumberedEvent.of(recorded)).decode()
    return sse_event(data, id_=recorded.sequence).encode()


ROUTES = [workload_events, stream_events]
