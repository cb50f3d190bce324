"""What follows from a workflow's records: who depends on whom, and what is still missing."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

from vulcan.api.faces.torc import listing
from vulcan.api.faces.torc.routing import Call, Routes
from vulcan_events.workflow import Workflow, graph, units
from vulcan_events.workflow.records import File, Job, UserData
from vulcan_events.workflow.sorting import first_in_order

ROUTES = Routes()
# An item, with a job that writes it and one that reads it.
Use = tuple[File | UserData, Job | None, Job | None]


def _uses(workflow: Workflow, kind: str) -> Iterator[Use]:
    def jobs(ids: list[int]) -> list[Job | None]:
        return [workflow.jobs[each] for each in first_in_order(ids, len(ids))] or [None]

    for item in workflow.records[kind].values():
        producers, consumers = workflow.links.producers.get(item.id, []), workflow.links.consumers.get(item.id, [])
        if producers or consumers:
            readers = jobs(consumers)
            for writer in jobs(producers):
                for reader in readers:
                    yield item, writer, reader


def _shown_use(workflow_id: int, use: Use) -> dict[str, Any]:
    item, producer, consumer = use
    shown: dict[str, Any] = {"workflow_id": workflow_id}
    if isinstance(item, File):
        shown |= {"file_id": item.id, "file_name": item.name, "file_path": item.path}
    else:
        shown |= {"user_data_id": item.id, "user_data_name": item.name}
    shown["producer_job_id"], shown["producer_job_name"] = (producer.id, producer.name) if producer else (None, None)
    shown["consumer_job_id"], shown["consumer_job_name"] = (consumer.id, consumer.name) if consumer else (None, None)
    return shown


def _page_of_uses(call: Call, kind: str, workflow: Workflow) -> object:
    return listing.page(call, listing.Generated(partial(_uses, workflow, kind)), partial(_shown_use, workflow.id))


def _dependencies(workflow: Workflow) -> Iterator[tuple[Job, Job]]:
    for job in workflow.jobs.values():
        for before in dict.fromkeys(workflow.upstream(job.id)):
            yield job, workflow.jobs[before]


def _shown_dependency(workflow_id: int, dependency: tuple[Job, Job]) -> dict[str, Any]:
    job, before = dependency
    return {
        "workflow_id": workflow_id,
        "job_id": job.id,
        "job_name": job.name,
        "depends_on_job_id": before.id,
        "depends_on_job_name": before.name,
    }


def _owed(workflow: Workflow, kind: str) -> Iterator[Any]:
    """What should exist by now: an input that no job makes, or an output of one that has completed."""
    for item in workflow.records[kind].values():
        makers = workflow.links.producers.get(item.id, ())
        if any(workflow.status[each] == "completed" for each in makers) or (
            item.id in workflow.links.consumers and not makers
        ):
            yield item


@ROUTES.add("GET /workflows/{id}/job_ids")
async def list_job_ids(call: Call) -> object:
    """The id of every job."""
    ids = await call.look(lambda workflow: list(workflow.jobs))
    return {"job_ids": ids, "count": len(ids)}


@ROUTES.add("GET /workflows/{id}/job_dependencies", query=listing.PAGING)
async def list_job_dependencies(call: Call) -> object:
    """Those that were stated, and those that follow from files and user data."""

    def page(workflow: Workflow) -> object:
        rows = listing.Generated(partial(_dependencies, workflow))
        return listing.page(call, rows, partial(_shown_dependency, workflow.id))

    return await call.look(page)


@ROUTES.add("GET /workflows/{id}/job_file_relationships", query=listing.PAGING)
async def list_job_file_relationships(call: Call) -> object:
    """Each file with a job that writes it and one that reads it."""
    return await call.look(partial(_page_of_uses, call, "files"))


@ROUTES.add("GET /workflows/{id}/job_user_data_relationships", query=listing.PAGING)
async def list_job_user_data_relationships(call: Call) -> object:
    """Each item of user data with a job that writes it and one that reads it."""
    return await call.look(partial(_page_of_uses, call, "user_data"))


@ROUTES.add("GET /workflows/{id}/missing_user_data")
async def list_missing_user_data(call: Call) -> object:
    """The user data that should have a value by now and has none."""
    ids = await call.look(lambda workflow: [each.id for each in _owed(workflow, "user_data") if each.data is None])
    return {"user_data": ids}


@ROUTES.add("GET /workflows/{id}/required_existing_files")
async def list_required_existing_files(call: Call) -> object:
    """The files that should exist by now."""
    return {"files": await call.look(lambda workflow: [each.id for each in _owed(workflow, "files")])}


@ROUTES.add("GET /workflows/{id}/ready_job_requirements", query="scheduler_config_id")
async def get_ready_job_requirements(call: Call) -> object:
    """What the jobs that are ready need in all."""
    scheduler_id = call.optional_number("scheduler_config_id")

    def total(workflow: Workflow) -> object:
        jobs = (workflow.jobs[each] for each in workflow.ready())
        needs = Counter(graph.requirements(workflow, job) for job in jobs if scheduler_id in (None, job.scheduler_id))
        return {
            "num_jobs": needs.total(),
            "num_cpus": sum(each.num_cpus * count for each, count in needs.items()),
            "num_gpus": sum(each.num_gpus * count for each, count in needs.items()),
            "memory_gb": sum(units.size_bytes(each.memory) * count for each, count in needs.items()) / 2**30,
            "max_num_nodes": max((each.num_nodes for each in needs), default=0),
            "max_runtime": max((each.runtime for each in needs), key=units.seconds, default="PT0S"),
        }

    return await call.look(total)
