"""The routes for workflows themselves: their fields, their standing, and what acts on all their jobs."""

from importlib import metadata
from typing import Any

import msgspec
from msgspec.structs import asdict

from vulcan.api.faces.torc import filters, listing, parsing
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.parsing import converted
from vulcan.api.faces.torc.routing import Routes
from vulcan.api.http.errors import ApiError
from vulcan.api.http.long_json import long_list
from vulcan_events.log.workflows import its_result
from vulcan_events.workflow import Workflow, actions, facts, headers, queries, runs
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Settings
from vulcan_projections.workflows import Listed

ROUTES = Routes()
API_VERSION = "0.12.0"
_MAX_SETTINGS_BYTES = 200_000
_FILTERS = ("name", "user", "description", "is_archived")
_SORTABLE = (*Settings.__struct_fields__, "id", "status_id", "created_at", "is_archived")


def _shown(workflow: Workflow | Listed) -> dict[str, Any]:
    """Return the fields that a list has of a workflow."""
    return asdict(workflow.header.settings) | {
        "id": workflow.id,
        "status_id": workflow.id,
        "created_at": workflow.created_at.timestamp(),
        "is_archived": workflow.header.standing.is_archived,
    }


def _shown_with_status(workflow: Workflow) -> dict[str, Any]:
    return _shown(workflow) | {"status": workflow.summary}


def _shown_standing(workflow: Workflow) -> dict[str, Any]:
    return asdict(workflow.header.standing) | {"id": workflow.id}


def _standing_after(workflow: Workflow, _: None) -> dict[str, Any]:
    return _shown_standing(workflow)


def _parse_settings(given: dict[str, Any]) -> Settings:
    fields = parsing.without_nulls(given)
    if isinstance(fields.get("timestamp"), int | float):
        fields["timestamp"] = parsing.iso_time(fields["timestamp"], "timestamp")
    settings = converted(fields, Settings)
    if len(msgspec.json.encode(settings)) > _MAX_SETTINGS_BYTES:
        raise ApiError(413, f"a workflow's own fields may take {_MAX_SETTINGS_BYTES} bytes")
    return settings


@ROUTES.add("GET /ping")
async def ping(_: Call) -> object:
    """Say that the server answers."""
    return {"status": "ok"}


@ROUTES.add("GET /version")
async def get_version(_: Call) -> object:
    """Show Vulcan's version, and that of the API that it speaks."""
    return {"version": metadata.version("vulcan-engine"), "api_version": API_VERSION, "git_hash": None}


@ROUTES.add("POST /workflows", body=Settings)
async def create_workflow(call: Call) -> object:
    """Create a workflow without jobs."""
    settings = await call.run(lambda: _parse_settings(call.fields))
    workflows = call.context.workflows
    async with workflows.room_for_one(call.caller.tenant):
        workflow_id = await workflows.create(call.caller, settings)
    return _shown_with_status(await call.read(workflow_id))


@ROUTES.add("GET /workflows", query=(*listing.PAGING, *_FILTERS))
async def list_workflows(call: Call) -> object:
    """List the workflows that the caller may use."""
    paging = listing.Paging(call)
    if paging.sort_by:
        ranks = await _matching(call, sort_by=paging.field_among(_SORTABLE))
        ids = paging.choose(ranks, len(ranks), rank=ranks.__getitem__)
    else:
        ranks = await _matching(call, sort_by=None)
        ids = paging.choose(ranks, len(ranks))
    items = (_shown(each) async for each in call.context.views.workflows.with_ids(ids))
    return paging.answer(long_list(items), len(ids), len(ranks))


async def _matching(call: Call, sort_by: str | None) -> dict[int, listing.Rank]:
    """Return the rank of each workflow that passes the filters, by its id. None of their headers stays in memory."""
    workflows = call.context.workflows
    wanted = {}
    for field in _FILTERS:
        if text := call.text(field):
            wanted[field] = text
    if not (wanted or sort_by):
        return dict.fromkeys(await workflows.visible_ids(call.caller), listing.rank_of(None))
    ranks = {}
    async for each in workflows.visible(call.caller):
        fields = _shown(each)
        if all(filters.matches(fields[field], text, field) for field, text in wanted.items()):
            ranks[each.id] = listing.rank_of(fields[sort_by] if sort_by else None)
    return ranks


@ROUTES.add("GET /workflows/{id}")
async def get_workflow(call: Call) -> object:
    """Show one workflow."""
    return _shown_with_status(await call.read())


@ROUTES.add("PUT /workflows/{id}", "PATCH /workflows/{id}", body=Settings)
async def update_workflow(call: Call) -> object:
    """Replace a workflow's fields, or with PATCH some of them. Its owner stays."""

    def work(draft: Draft) -> None:
        fields = call.fields
        if call.is_patch:
            fields = asdict(draft.workflow.header.settings) | fields
        headers.set_settings(draft, _parse_settings(fields), may_name_user=not call.context.workflows.enforces)

    return await call.change(facts.Edited, work, lambda workflow, _: _shown_with_status(workflow))


@ROUTES.add("DELETE /workflows/{id}")
async def delete_workflow(call: Call) -> object:
    """Delete a workflow with all its records. Its events stay in the log."""
    return _shown(await call.context.workflows.delete(call.caller, call.number("id")))


@ROUTES.add("GET /workflows/{id}/status")
async def get_workflow_status(call: Call) -> object:
    """Show a workflow's run_id, and whether it is canceled or archived."""
    return _shown_standing(await call.read())


@ROUTES.add("PUT /workflows/{id}/status", "PATCH /workflows/{id}/status", body=facts.Standing)
async def update_workflow_status(call: Call) -> object:
    """Change those of a workflow's run_id and flags that are given."""

    def work(draft: Draft) -> None:
        fields = asdict(draft.workflow.header.standing) | parsing.without_nulls(call.fields)
        headers.set_standing(draft, converted(fields, facts.Standing))

    return await call.change(facts.Edited, work, _standing_after)


@ROUTES.add("POST /workflows/{id}/initialize_jobs", query=("only_uninitialized", "clear_ephemeral_user_data"))
async def initialize_jobs(call: Call) -> object:
    """Make each job ready or blocked. A cycle is a 422."""

    def work(draft: Draft) -> None:
        runs.initialize(
            draft,
            only_uninitialized=call.flag("only_uninitialized"),
            clear_ephemeral_data=call.flag("clear_ephemeral_user_data"),
        )

    await call.change(facts.Initialized, work, its_result)
    return {"message": "Initialized job status"}


@ROUTES.add("PUT /workflows/{id}/cancel", "POST /workflows/{id}/cancel")
async def cancel_workflow(call: Call) -> object:
    """Cancel every job that has not finished."""
    return await call.change(facts.Canceled, runs.cancel, _standing_after)


@ROUTES.add("POST /workflows/{id}/reset_status", query=("force",))
async def reset_workflow_status(call: Call) -> object:
    """Undo a cancellation, and make every job uninitialized. While jobs are claimed, that takes `force`."""

    def work(draft: Draft) -> None:
        # The flag is read, and so checked, only where it makes a difference.
        force = bool(draft.workflow.active) and call.flag("force")
        runs.reset(draft, force=force)

    return await call.change(facts.Reset, work, _standing_after)


@ROUTES.add("POST /workflows/{id}/reset_job_status", query=("failed_only",))
async def reset_job_status(call: Call) -> object:
    """Make jobs uninitialized: all, or those that did not succeed and what follows them."""

    def work(draft: Draft) -> int:
        return runs.reset_jobs(draft, failed_only=call.flag("failed_only"))

    count = await call.change(facts.Reset, work, its_result)
    which = "failed_only" if call.flag("failed_only") else "all"
    return {"workflow_id": call.number("id"), "updated_count": count, "status": "uninitialized", "reset_type": which}


@ROUTES.add("POST /workflows/{id}/process_changed_job_inputs", query=("dry_run",))
async def process_changed_job_inputs(call: Call) -> object:
    """Make the jobs whose inputs have changed run again, and those that follow them."""

    def work(draft: Draft) -> list[str]:
        outdated = queries.outdated_jobs(draft.workflow)
        if outdated and not call.flag("dry_run"):
            runs.invalidate(draft, outdated)
        return [draft.workflow.jobs[each].name for each in outdated]

    names = await call.change(facts.Initialized, work, its_result)
    return {"reinitialized_jobs": long_list(names)}


@ROUTES.add("GET /workflows/{id}/is_complete")
async def is_workflow_complete(call: Call) -> object:
    """Say whether every job has finished."""

    def look(workflow: Workflow) -> object:
        return {
            "is_complete": workflow.is_complete,
            "is_canceled": workflow.header.standing.is_canceled,
            "needs_to_run_completion_script": actions.needs_completion_script(workflow),
        }

    return await call.look(look)


@ROUTES.add("GET /workflows/{id}/is_uninitialized")
async def is_workflow_uninitialized(call: Call) -> object:
    """Say whether every job is uninitialized or disabled."""
    workflow = await call.read()
    return {"is_uninitialized": not workflow.is_initialized}
