"""The routes for actions, which outside workers claim and carry out."""

from datetime import UTC, datetime
from functools import partial

from vulcan.api.faces.torc import parsing, rendering
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.routing import LIST_OF_OBJECTS, Routes
from vulcan.api.http import inputs
from vulcan_events.log.workflows import its_result
from vulcan_events.workflow import actions, edits, facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Action

ROUTES = Routes()


@ROUTES.add("POST /workflows/{id}/actions", body=Action)
async def create_workflow_action(call: Call) -> object:
    """Add an action. Vulcan says when it is due, and never carries it out itself."""
    action = await call.run(lambda: parsing.record("actions", call.fields))
    return await call.change(facts.Edited, partial(edits.add, kind="actions", record=action), rendering.shown)


@ROUTES.add("GET /workflows/{id}/actions", answer=LIST_OF_OBJECTS)
async def get_workflow_actions(call: Call) -> object:
    """List all of a workflow's actions."""
    return await call.look(lambda workflow: rendering.all_shown(workflow, workflow.records["actions"].values()))


@ROUTES.add("GET /workflows/{id}/actions/pending", query=("trigger_type",), answer=LIST_OF_OBJECTS)
async def get_pending_actions(call: Call) -> object:
    """List the actions that are due and can still be claimed."""
    trigger_types = set(inputs.several(call.request, "trigger_type"))
    return await call.look(lambda workflow: rendering.all_shown(workflow, actions.pending(workflow, trigger_types)))


@ROUTES.add("POST /workflows/{id}/actions/{action_id}/claim", body=dict[str, int])
async def claim_action(call: Call) -> object:
    """Take an action. Only one caller can, unless it is persistent."""

    def work(draft: Draft) -> None:
        actions.claim(draft, call.number("action_id"), call.optional_number("compute_node_id"), datetime.now(UTC))

    await call.change(facts.Edited, work, its_result)
    return {"action_id": call.number("action_id"), "success": True}
