"""A workflow's events as they happen."""

from contextlib import aclosing

import msgspec

from vulcan.api.core import event_feed
from vulcan.api.faces.torc.routing import Call, Routes
from vulcan.api.http import inputs
from vulcan.api.http.openapi import EVENT_STREAM
from vulcan.api.http.streaming import HEARTBEAT, Body, sse_event
from vulcan_events import workflow
from vulcan_events.envelope import Recorded
from vulcan_events.workflow import facts

ROUTES = Routes()


@ROUTES.add("GET /workflows/{id}/events/stream", query="from", answer=EVENT_STREAM)
async def stream_workflow(call: Call) -> object:
    """Every change from now on, or from the id `from`, until the workflow is deleted."""
    context, tenant, first = call.context, call.caller.tenant, inputs.resume_from(call.request)
    head = await context.log.events.head()
    workflow_id, after = (await call.read()).id, head if first is None else max(0, first - 1)

    async def body() -> Body:
        async with aclosing(event_feed.follow(context, tenant, [workflow.KIND.name], after, str(workflow_id))) as feed:
            async for recorded in feed:
                if recorded is None:
                    yield HEARTBEAT
                elif recorded.event.type != facts.Staged.type:
                    yield sse_event(_shown(recorded), id_=recorded.sequence).encode()
                    if recorded.event.type == facts.Deleted.type:
                        return

    return context.streams.sse(body())


def _shown(recorded: Recorded) -> str:
    event = recorded.event
    shown = {"id": recorded.sequence, "event_type": event.type, "timestamp": event.time.timestamp()}
    return msgspec.json.encode(shown | {"workflow_id": int(event.aggregate), "data": event.data}).decode()
