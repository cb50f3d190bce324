"""The routes for what follows from a workflow's records: who depends on whom, and what is still missing."""

from functools import partial
from typing import Any

from vulcan.api.faces.torc import listing
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.routing import Routes
from vulcan_events.workflow import Workflow, queries
from vulcan_events.workflow.records import File, Job

ROUTES = Routes()


def _page_of_dependencies(call: Call, workflow: Workflow) -> object:
    rows = listing.Generated(partial(queries.dependencies, workflow))
    return listing.page(call, rows, partial(_shown_dependency, workflow.id))


def _shown_dependency(workflow_id: int, dependency: tuple[Job, Job]) -> dict[str, Any]:
    job, before = dependency
    return {
        "workflow_id": workflow_id,
        "job_id": job.id,
        "job_name": job.name,
        "depends_on_job_id": before.id,
        "depends_on_job_name": before.name,
    }


def _page_of_uses(call: Call, kind: str, workflow: Workflow) -> object:
    rows = listing.Generated(partial(queries.uses, workflow, kind))
    return listing.page(call, rows, partial(_shown_use, workflow.id))


def _shown_use(workflow_id: int, use: queries.Use) -> dict[str, Any]:
    item, producer, consumer = use
    shown: dict[str, Any] = {"workflow_id": workflow_id}
    if isinstance(item, File):
        shown |= {"file_id": item.id, "file_name": item.name, "file_path": item.path}
    else:
        shown |= {"user_data_id": item.id, "user_data_name": item.name}
    shown["producer_job_id"] = producer.id if producer else None
    shown["producer_job_name"] = producer.name if producer else None
    shown["consumer_job_id"] = consumer.id if consumer else None
    shown["consumer_job_name"] = consumer.name if consumer else None
    return shown


@ROUTES.add("GET /workflows/{id}/job_ids")
async def list_job_ids(call: Call) -> object:
    """List the id of every job."""
    ids = await call.look(lambda workflow: list(workflow.jobs))
    return {"job_ids": ids, "count": len(ids)}


@ROUTES.add("GET /workflows/{id}/job_dependencies", query=listing.PAGING)
async def list_job_dependencies(call: Call) -> object:
    """List the dependencies that were stated, and those that follow from files and user data."""
    return await call.look(partial(_page_of_dependencies, call))


@ROUTES.add("GET /workflows/{id}/job_file_relationships", query=listing.PAGING)
async def list_job_file_relationships(call: Call) -> object:
    """List each file with a job that writes it and one that reads it."""
    return await call.look(partial(_page_of_uses, call, "files"))


@ROUTES.add("GET /workflows/{id}/job_user_data_relationships", query=listing.PAGING)
async def list_job_user_data_relationships(call: Call) -> object:
    """List each piece of user data with a job that writes it and one that reads it."""
    return await call.look(partial(_page_of_uses, call, "user_data"))


@ROUTES.add("GET /workflows/{id}/missing_user_data")
async def list_missing_user_data(call: Call) -> object:
    """List the user data that should have a value by now and has none."""
    return {"user_data": await call.look(queries.missing_user_data)}


@ROUTES.add("GET /workflows/{id}/required_existing_files")
async def list_required_existing_files(call: Call) -> object:
    """List the files that should exist by now."""
    return {"files": await call.look(queries.required_files)}


@ROUTES.add("GET /workflows/{id}/ready_job_requirements", query=("scheduler_config_id",))
async def get_ready_job_requirements(call: Call) -> object:
    """Show what the jobs that are ready need in all."""
    scheduler_id = call.optional_number("scheduler_config_id")
    demand = await call.look(partial(queries.demand_of_ready_jobs, scheduler_id=scheduler_id))
    return demand._asdict()
