"""Workflows themselves: their fields, their standing, and what acts on all their jobs."""

from importlib import metadata
from typing import Any

import msgspec
from msgspec.structs import asdict, replace

from vulcan.api.faces.torc import forms, listing
from vulcan.api.faces.torc.routing import Call, Routes, converted
from vulcan.api.http.errors import ApiError
from vulcan.api.http.long_json import long_list
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import its_result
from vulcan_events.workflow import Workflow, facts, graph
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Settings
from vulcan_projections.workflows import Listed

ROUTES = Routes()
API_VERSION = "0.12.0"
_MAX_SETTINGS_BYTES = 200_000
_FILTERS = ("name", "user", "description", "is_archived")
_SORTABLE = (*Settings.__struct_fields__, "id", "status_id", "created_at", "is_archived")


def shown(workflow: Workflow | Listed) -> dict[str, Any]:
    header = workflow.header
    ours = {"id": workflow.id, "status_id": workflow.id, "created_at": workflow.created_at.timestamp()}
    return asdict(header.settings) | ours | {"is_archived": header.standing.is_archived}


def _whole(workflow: Workflow, _: None = None) -> dict[str, Any]:
    return shown(workflow) | {"status": workflow.summary}


def _settings(given: dict[str, Any]) -> Settings:
    if isinstance(given.get("timestamp"), int | float):
        given = given | {"timestamp": forms.iso_time(given["timestamp"], "timestamp")}
    settings = converted({name: value for name, value in given.items() if value is not None}, Settings)
    if len(msgspec.json.encode(settings)) > _MAX_SETTINGS_BYTES:
        raise ApiError(413, f"a workflow's own fields may take {_MAX_SETTINGS_BYTES} bytes")
    return settings


def _standing(workflow: Workflow, _: None = None) -> dict[str, Any]:
    return asdict(workflow.header.standing) | {"id": workflow.id}


@ROUTES.add("GET /ping")
async def ping(_: Call) -> object:
    """Whether the server answers."""
    return {"status": "ok"}


@ROUTES.add("GET /version")
async def get_version(_: Call) -> object:
    """Vulcan's version, and that of the API that it speaks."""
    return {"version": metadata.version("vulcan-engine"), "api_version": API_VERSION, "git_hash": None}


@ROUTES.add("POST /workflows", body=Settings)
async def create_workflow(call: Call) -> object:
    """Create a workflow without jobs."""
    settings, workflows = await call.run(lambda: _settings(call.fields)), call.context.workflows
    async with workflows.room_for_one(call.caller.tenant):
        workflow_id = await workflows.create(call.caller, settings)
    return _whole(await call.read(workflow_id))


@ROUTES.add("GET /workflows", query=f"{listing.PAGING} {' '.join(_FILTERS)}")
async def list_workflows(call: Call) -> object:
    """The workflows that the caller may use."""
    paging = listing.Paging(call)
    ranks = await _matching(call, paging.field_among(_SORTABLE) if paging.sort_by else None)
    ids = paging.choose(ranks, len(ranks), ranks.__getitem__ if paging.sort_by else None)
    items = (shown(each) async for each in call.context.views.workflows.with_ids(ids))
    return paging.answer(long_list(items), len(ids), len(ranks))


async def _matching(call: Call, sort_by: str | None) -> dict[int, listing.Rank]:
    """Return the id and the rank of each workflow that passes the filters. It keeps none of their headers."""
    workflows, filters = call.context.workflows, {field: wanted for field in _FILTERS if (wanted := call.text(field))}
    if not (filters or sort_by):
        return dict.fromkeys(await workflows.visible_ids(call.caller), listing.rank_of(None))
    ranks = {}
    async for each in workflows.visible(call.caller):
        fields = shown(each)
        if all(listing.matches(fields[field], wanted, field) for field, wanted in filters.items()):
            ranks[each.id] = listing.rank_of(fields[sort_by] if sort_by else None)
    return ranks


@ROUTES.add("GET /workflows/{id}")
async def get_workflow(call: Call) -> object:
    """One workflow."""
    return _whole(await call.read())


@ROUTES.add("PUT /workflows/{id}", "PATCH /workflows/{id}", body=Settings)
async def update_workflow(call: Call) -> object:
    """Replace a workflow's fields, or with PATCH some of them. Its owner stays."""

    def work(draft: Draft) -> None:
        before = draft.header.settings
        after = _settings((asdict(before) if call.request.method == "PATCH" else {}) | call.fields)
        user = before.user if call.context.workflows.enforces or not after.user else after.user
        draft.header = replace(
            draft.header, settings=replace(after, user=user, timestamp=after.timestamp or before.timestamp)
        )

    return await call.change(facts.Edited, work, _whole)


@ROUTES.add("DELETE /workflows/{id}")
async def delete_workflow(call: Call) -> object:
    """Delete a workflow with all its records. Its events stay in the log."""
    return shown(await call.context.workflows.delete(call.caller, call.number("id")))


@ROUTES.add("GET /workflows/{id}/status")
async def get_workflow_status(call: Call) -> object:
    """Its run_id, and whether it is canceled or archived."""
    return _standing(await call.read())


@ROUTES.add("PUT /workflows/{id}/status", "PATCH /workflows/{id}/status", body=facts.Standing)
async def update_workflow_status(call: Call) -> object:
    """Change those of its run_id and flags that are given."""

    def work(draft: Draft) -> None:
        given = {name: value for name, value in call.fields.items() if value is not None}
        draft.header = replace(draft.header, standing=converted(asdict(draft.header.standing) | given, facts.Standing))

    return await call.change(facts.Edited, work, _standing)


@ROUTES.add("POST /workflows/{id}/initialize_jobs", query="only_uninitialized clear_ephemeral_user_data")
async def initialize_jobs(call: Call) -> object:
    """Make each job ready or blocked. A cycle is a 422."""

    def work(draft: Draft) -> None:
        graph.initialize(draft, only_uninitialized=call.flag("only_uninitialized"))
        draft.header = replace(draft.header, has_started=True)
        if call.flag("clear_ephemeral_user_data"):
            graph.clear_ephemeral(draft)

    await call.change(facts.Initialized, work, its_result)
    return {"message": "Initialized job status"}


@ROUTES.add("PUT /workflows/{id}/cancel", "POST /workflows/{id}/cancel")
async def cancel_workflow(call: Call) -> object:
    """Cancel every job that has not finished."""
    return await call.change(facts.Canceled, graph.cancel, _standing)


@ROUTES.add("POST /workflows/{id}/reset_status", query="force")
async def reset_workflow_status(call: Call) -> object:
    """Undo a cancellation, and make every job uninitialized. While jobs are claimed, that takes `force`."""

    def work(draft: Draft) -> None:
        if draft.workflow.active and not call.flag("force"):
            raise Refused(f"{len(draft.workflow.active)} jobs are pending or running; use force=true")
        graph.reset(draft, failed_only=False)
        draft.set_standing(is_canceled=False, has_detected_need_to_run_completion_script=False)
        draft.header = replace(draft.header, has_started=False)

    return await call.change(facts.Reset, work, _standing)


@ROUTES.add("POST /workflows/{id}/reset_job_status", query="failed_only")
async def reset_job_status(call: Call) -> object:
    """Make jobs uninitialized: all, or those that did not succeed and what follows them."""

    def work(draft: Draft) -> int:
        graph.reset(draft, failed_only=call.flag("failed_only"))
        return len(draft.statuses)

    count = await call.change(facts.Reset, work, its_result)
    which = "failed_only" if call.flag("failed_only") else "all"
    return {"workflow_id": call.number("id"), "updated_count": count, "status": "uninitialized", "reset_type": which}


@ROUTES.add("POST /workflows/{id}/process_changed_job_inputs", query="dry_run")
async def process_changed_job_inputs(call: Call) -> object:
    """Make the jobs whose inputs have changed run again, and those that follow them."""

    def work(draft: Draft) -> list[str]:
        changed = graph.with_changed_inputs(draft.workflow)
        if changed and not call.flag("dry_run"):
            graph.initialize(draft, only_uninitialized=True, again=changed)
        return [draft.workflow.jobs[each].name for each in changed]

    return {"reinitialized_jobs": long_list(await call.change(facts.Initialized, work, its_result))}


@ROUTES.add("GET /workflows/{id}/is_complete")
async def is_workflow_complete(call: Call) -> object:
    """Whether every job has finished."""

    def look(workflow: Workflow) -> object:
        actions = workflow.records["actions"].values()
        is_owed = any(each.trigger_type == "on_workflow_complete" and not each.executed for each in actions)
        return {
            "is_complete": workflow.is_complete,
            "is_canceled": workflow.header.standing.is_canceled,
            "needs_to_run_completion_script": workflow.is_complete and is_owed,
        }

    return await call.look(look)


@ROUTES.add("GET /workflows/{id}/is_uninitialized")
async def is_workflow_uninitialized(call: Call) -> object:
    """Whether every job is uninitialized or disabled."""
    return {"is_uninitialized": not (await call.read()).is_initialized}
