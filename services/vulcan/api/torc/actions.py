"""Actions, which workers claim and carry out, and the names of a workflow's remote workers."""

from datetime import UTC, datetime
from typing import Any

from msgspec.structs import replace

from vulcan.api import inputs
from vulcan.api.errors import ApiError
from vulcan.api.torc import forms
from vulcan.api.torc.routing import Call, Routes, converted, find
from vulcan_events.log.events import NotFound
from vulcan_events.workflow import facts
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Action, Name, RemoteWorker

ROUTES = Routes()
_LIST = list[dict[str, Any]]


@ROUTES.add("POST /workflows/{id}/actions", body=Action)
async def create_workflow_action(call: Call) -> object:
    """Add an action. Vulcan says when it is due, and never carries it out itself."""
    action = forms.parsed("actions", call.fields)
    workflow, added = await call.change(facts.Edited, lambda draft: draft.add("actions", action))
    return forms.shown(workflow, added)


@ROUTES.add("GET /workflows/{id}/actions", answer=_LIST)
async def get_workflow_actions(call: Call) -> object:
    """All of a workflow's actions."""
    workflow = await call.read()
    return [forms.shown(workflow, each) for each in workflow.records["actions"].values()]


@ROUTES.add("GET /workflows/{id}/actions/pending", query="trigger_type", answer=_LIST)
async def get_pending_actions(call: Call) -> object:
    """Those that are due and can still be claimed."""
    workflow, types = await call.read(), set(inputs.several(call.request, "trigger_type"))
    actions = (forms.shown(workflow, each) for each in workflow.records["actions"].values() if not each.executed)
    return [
        each
        for each in actions
        if each["trigger_count"] >= each["required_triggers"]
        and each["trigger_type"] in (types or {each["trigger_type"]})
    ]


@ROUTES.add("POST /workflows/{id}/actions/{action_id}/claim", body=dict[str, int])
async def claim_action(call: Call) -> object:
    """Take an action. Only one caller can, unless it is persistent."""

    def work(draft: Draft) -> int:
        action: Action = find(draft.workflow, "actions", call.number("action_id"))
        if action.executed:
            raise ApiError(409, f"Action {action.id} has already been claimed")
        by, now = call.optional_number("compute_node_id"), datetime.now(UTC).isoformat()
        return draft.store(
            "actions", replace(action, executed=not action.persistent, executed_at=now, executed_by=by)
        ).id

    return {"action_id": (await call.change(facts.Edited, work))[1], "success": True}


@ROUTES.add("POST /workflows/{id}/remote_workers", body=list[str], answer=_LIST)
async def create_remote_workers(call: Call) -> object:
    """Note the names of workers. One that is already there is not added again."""
    names = list(dict.fromkeys(converted(call.body, list[Name])))

    def work(draft: Draft) -> None:
        known = {each.worker for each in draft.workflow.records["remote_workers"].values()}
        for name in (each for each in names if each not in known):
            draft.add("remote_workers", RemoteWorker(worker=name))

    workflow, _ = await call.change(facts.Edited, work)
    return [{"worker": name, "workflow_id": workflow.id} for name in names]


@ROUTES.add("GET /workflows/{id}/remote_workers", answer=_LIST)
async def list_remote_workers(call: Call) -> object:
    """The names that have been noted."""
    workflow = await call.read()
    return [forms.shown(workflow, each) for each in workflow.records["remote_workers"].values()]


@ROUTES.add("DELETE /workflows/{id}/remote_workers/{worker}")
async def delete_remote_worker(call: Call) -> object:
    """Forget a worker's name."""

    def work(draft: Draft) -> object:
        for each in draft.workflow.records["remote_workers"].values():
            if each.worker == call.text("worker"):
                draft.delete("remote_workers", [each.id])
                return forms.shown(draft.workflow, each)
        raise NotFound("Remote worker not found")

    return (await call.change(facts.Edited, work))[1]
