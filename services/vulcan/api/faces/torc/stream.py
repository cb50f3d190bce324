"""The route that streams a workflow's events as they happen."""

from contextlib import aclosing

import msgspec

from vulcan.api.core import event_feed
from vulcan.api.core.context import Context
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.routing import Routes
from vulcan.api.http import inputs
from vulcan.api.http.openapi import EVENT_STREAM
from vulcan.api.http.streaming import HEARTBEAT, Body, sse_event
from vulcan_events.envelope import Recorded
from vulcan_events.workflow import KIND, facts

ROUTES = Routes()


@ROUTES.add("GET /workflows/{id}/events/stream", query=("from",), answer=EVENT_STREAM)
async def stream_workflow(call: Call) -> object:
    """Stream every change from now on, or from the id `from`, until the workflow is deleted."""
    first = inputs.resume_from(call.request)
    # The head is read before the workflow, so that a deletion between the two is not missed.
    head = await call.context.log.events.head()
    workflow = await call.read()
    after = head if first is None else max(0, first - 1)
    return call.context.streams.sse(_events(call.context, call.caller.tenant, workflow.id, after))


async def _events(context: Context, tenant: str, workflow_id: int, after: int) -> Body:
    async with aclosing(event_feed.follow(context, tenant, [KIND.name], after, str(workflow_id))) as feed:
        async for recorded in feed:
            if recorded is None:
                yield HEARTBEAT
            elif recorded.event.type != facts.Staged.type:
                yield sse_event(_shown(recorded), id_=recorded.sequence).encode()
                if recorded.event.type == facts.Deleted.type:
                    return


def _shown(recorded: Recorded) -> str:
    event = recorded.event
    fields = {
        "id": recorded.sequence,
        "event_type": event.type,
        "timestamp": event.time.timestamp(),
        "workflow_id": int(event.aggregate),
        "data": event.data,
    }
    return msgspec.json.encode(fields).decode()
