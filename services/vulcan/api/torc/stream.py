"""A workflow's events as they happen."""

import time

import msgspec

from vulcan.api import inputs
from vulcan.api.openapi import EVENT_STREAM
from vulcan.api.streaming import HEARTBEAT, Body, sse_event
from vulcan.api.torc.routing import Call, Routes
from vulcan_events import workflow
from vulcan_events.workflow import facts

ROUTES = Routes()


@ROUTES.add("GET /workflows/{id}/events/stream", query="from", answer=EVENT_STREAM)
async def stream_workflow(call: Call) -> object:
    """Every change from now on, or from the id `from`, until the workflow is deleted."""
    context, tenant, first = call.context, call.caller.tenant, inputs.resume_from(call.request)
    head = await context.log.events.head()
    workflow_id, streams = (await call.read()).id, context.streams

    async def body() -> Body:
        after, spoke_at = head if first is None else max(0, first - 1), time.monotonic()
        with context.views.changes.watch(tenant, str(workflow_id)) as changed:
            while not streams.closing:
                async for recorded in context.log.events.read(tenant, workflow.KIND.name, after, str(workflow_id)):
                    after, event = recorded.sequence, recorded.event
                    shown = {
                        "id": after,
                        "event_type": event.type,
                        "timestamp": event.time.timestamp(),
                        "workflow_id": workflow_id,
                    }
                    if event.type != facts.Staged.type:
                        yield sse_event(msgspec.json.encode(shown | {"data": event.data}).decode(), id_=after).encode()
                    if event.type == facts.Deleted.type:
                        return
                while not await streams.pause(changed, spoke_at + streams.heartbeat_s - time.monotonic()):
                    spoke_at = time.monotonic()
                    yield HEARTBEAT

    return streams.sse(body())
