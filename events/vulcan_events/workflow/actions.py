"""The rules of actions. Vulcan says when an action is due and who has claimed it, and never carries one out."""

from collections.abc import Collection, Iterator
from datetime import datetime
from typing import NamedTuple

from msgspec.structs import replace

from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.errors import Taken
from vulcan_events.workflow.records import Action
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import FINISHED


class Triggers(NamedTuple):
    """The number of times that an action has been triggered, and the number that makes it due."""

    happened: int
    required: int


def triggers(workflow: Workflow, action: Action) -> Triggers:
    """Return how near an action is to being due."""
    if action.is_triggered_by_jobs:
        statuses = (workflow.status[job_id] for job_id in action.job_ids)
        if action.trigger_type == "on_jobs_ready":
            happened = sum(status not in ("uninitialized", "blocked") for status in statuses)
        else:
            happened = sum(status in FINISHED for status in statuses)
        return Triggers(happened, required=max(1, len(action.job_ids)))
    # A worker knows by itself when it starts and ends, so its actions are due as soon as there is work.
    is_due = workflow.header.has_started
    if action.trigger_type == "on_workflow_complete":
        is_due = is_due and workflow.is_complete
    return Triggers(int(is_due), required=1)


def pending(workflow: Workflow, trigger_types: Collection[str] = ()) -> Iterator[Action]:
    """Yield the actions that are due and can still be claimed: all, or those with one of these triggers."""
    for action in workflow.records["actions"].values():
        if action.executed:
            continue
        if trigger_types and action.trigger_type not in trigger_types:
            continue
        happened, required = triggers(workflow, action)
        if happened >= required:
            yield action


def needs_completion_script(workflow: Workflow) -> bool:
    """Return whether the workflow is complete, and has an action for that which nobody has claimed."""
    if not workflow.is_complete:
        return False
    actions = workflow.records["actions"].values()
    return any(action.trigger_type == "on_workflow_complete" and not action.executed for action in actions)


def claim(draft: Draft, action_id: int, compute_node_id: int | None, now: datetime) -> None:
    """Give an action to a worker. Raises Taken for a second claim, unless the action is persistent."""
    action: Action = draft.workflow.find("actions", action_id)
    if action.executed:
        raise Taken(f"Action {action.id} has already been claimed")
    claimed = replace(action, executed=not action.persistent, executed_at=now.isoformat(), executed_by=compute_node_id)
    draft.store("actions", claimed, is_outcome=True)


def release(draft: Draft, action: Action) -> None:
    """Let an action be claimed again."""
    draft.store("actions", replace(action, executed=False, executed_at=None, executed_by=None))
