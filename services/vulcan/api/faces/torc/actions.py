"""Actions, which workers claim and carry out, and the names of a workflow's remote workers."""

from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from vulcan.api.faces.torc import forms
from vulcan.api.faces.torc.routing import Call, Routes, converted, find
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError
from vulcan.api.http.long_json import long_list
from vulcan_events.log.events import NotFound
from vulcan_events.log.workflows import its_result
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Action, Name, RemoteWorker

ROUTES = Routes()
_LIST = list[dict[str, Any]]


@ROUTES.add("POST /workflows/{id}/actions", body=Action)
async def create_workflow_action(call: Call) -> object:
    """Add an action. Vulcan says when it is due, and never carries it out itself."""
    action = await call.run(lambda: forms.parsed("actions", call.fields))
    return await call.change(facts.Edited, lambda draft: draft.add("actions", action), forms.shown)


@ROUTES.add("GET /workflows/{id}/actions", answer=_LIST)
async def get_workflow_actions(call: Call) -> object:
    """All of a workflow's actions."""
    return await call.look(lambda workflow: forms.all_shown(workflow, workflow.records["actions"].values()))


@ROUTES.add("GET /workflows/{id}/actions/pending", query="trigger_type", answer=_LIST)
async def get_pending_actions(call: Call) -> object:
    """Those that are due and can still be claimed."""
    types = set(inputs.several(call.request, "trigger_type"))

    def is_pending(workflow: Workflow, action: Action) -> bool:
        if action.executed or (types and action.trigger_type not in types):
            return False
        count, required = graph.triggers(workflow, action)
        return count >= required

    def pending(workflow: Workflow) -> object:
        actions = workflow.records["actions"].values()
        return forms.all_shown(workflow, (each for each in actions if is_pending(workflow, each)))

    return await call.look(pending)


@ROUTES.add("POST /workflows/{id}/actions/{action_id}/claim", body=dict[str, int])
async def claim_action(call: Call) -> object:
    """Take an action. Only one caller can, unless it is persistent."""

    def work(draft: Draft) -> int:
        action: Action = find(draft.workflow, "actions", call.number("action_id"))
        if action.executed:
            raise ApiError(409, f"Action {action.id} has already been claimed")
        by, now = call.optional_number("compute_node_id"), datetime.now(UTC).isoformat()
        claimed = replace(action, executed=not action.persistent, executed_at=now, executed_by=by)
        return draft.store("actions", claimed, is_outcome=True).id

    return {"action_id": await call.change(facts.Edited, work, its_result), "success": True}


@ROUTES.add("POST /workflows/{id}/remote_workers", body=list[str], answer=_LIST)
async def create_remote_workers(call: Call) -> object:
    """Note the names of workers. One that is already there is not added again."""
    names = await call.run(lambda: dict.fromkeys(each for each in converted(call.body, list[Name])))

    def work(draft: Draft) -> None:
        known = {each.worker for each in draft.workflow.records["remote_workers"].values()}
        for name in (each for each in names if each not in known):
            draft.add("remote_workers", RemoteWorker(worker=name))

    workflow_id = await call.change(facts.Edited, work, lambda workflow, _: workflow.id)
    return long_list({"worker": name, "workflow_id": workflow_id} for name in names)


@ROUTES.add("GET /workflows/{id}/remote_workers", answer=_LIST)
async def list_remote_workers(call: Call) -> object:
    """The names that have been noted."""
    return await call.look(lambda workflow: forms.all_shown(workflow, workflow.records["remote_workers"].values()))


@ROUTES.add("DELETE /workflows/{id}/remote_workers/{worker}")
async def delete_remote_worker(call: Call) -> object:
    """Forget a worker's name."""

    def work(draft: Draft) -> object:
        name = call.text("worker")
        for each in draft.workflow.records["remote_workers"].values():
            if each.worker == name:
                draft.delete("remote_workers", [each.id])
                return forms.shown(draft.workflow, each)
        raise NotFound("Remote worker not found")

    return await call.change(facts.Edited, work, its_result)
