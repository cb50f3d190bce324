"""What follows from a workflow's records: who depends on whom, and what is still missing."""

from collections.abc import Iterator
from itertools import product
from typing import Any

from vulcan.api.torc import listing
from vulcan.api.torc.routing import Call, Routes
from vulcan_events.workflow import Workflow, graph, units

ROUTES = Routes()


def _uses(workflow: Workflow, kind: str, prefix: str) -> Iterator[dict[str, Any]]:
    for item in workflow.records[kind].values():
        sides = [sorted(index.get(item.id, ())) for index in (workflow.producers, workflow.consumers)]
        own = {"workflow_id": workflow.id, f"{prefix}_id": item.id, f"{prefix}_name": item.name}
        own |= {"file_path": item.path} if kind == "files" else {}
        for pair in product(*(side or [0] for side in sides)) if any(sides) else ():
            jobs = dict(zip(("producer", "consumer"), map(workflow.jobs.get, pair), strict=True))
            yield own | {
                f"{role}_job_{field}": getattr(job, field, None)
                for role, job in jobs.items()
                for field in ("id", "name")
            }


def _owed(workflow: Workflow, kind: str) -> Iterator[Any]:
    """What should exist by now: an input that no job makes, or an output of one that has completed."""
    for item in workflow.records[kind].values():
        makers = workflow.producers.get(item.id, ())
        if any(workflow.status[each] == "completed" for each in makers) or (
            workflow.consumers.get(item.id) and not makers
        ):
            yield item


@ROUTES.add("GET /workflows/{id}/job_ids")
async def list_job_ids(call: Call) -> object:
    """The id of every job."""
    jobs = (await call.read()).jobs
    return {"job_ids": list(jobs), "count": len(jobs)}


@ROUTES.add("GET /workflows/{id}/job_dependencies", query=listing.PAGING)
async def list_job_dependencies(call: Call) -> object:
    """Those that were stated, and those that follow from files and user data."""
    workflow = await call.read()

    def show(edge: tuple[int, int]) -> dict[str, Any]:
        job, before = (workflow.jobs[each] for each in edge)
        return {
            "workflow_id": workflow.id,
            "job_id": job.id,
            "job_name": job.name,
            "depends_on_job_id": before.id,
            "depends_on_job_name": before.name,
        }

    return listing.page(call, ((job_id, each) for job_id in workflow.jobs for each in workflow.upstream(job_id)), show)


@ROUTES.add("GET /workflows/{id}/job_file_relationships", query=listing.PAGING)
async def list_job_file_relationships(call: Call) -> object:
    """Each file with a job that writes it and one that reads it."""
    return listing.page(call, _uses(await call.read(), "files", "file"), dict)


@ROUTES.add("GET /workflows/{id}/job_user_data_relationships", query=listing.PAGING)
async def list_job_user_data_relationships(call: Call) -> object:
    """Each item of user data with a job that writes it and one that reads it."""
    return listing.page(call, _uses(await call.read(), "user_data", "user_data"), dict)


@ROUTES.add("GET /workflows/{id}/missing_user_data")
async def list_missing_user_data(call: Call) -> object:
    """The user data that should have a value by now and has none."""
    return {"user_data": [each.id for each in _owed(await call.read(), "user_data") if each.data is None]}


@ROUTES.add("GET /workflows/{id}/required_existing_files")
async def list_required_existing_files(call: Call) -> object:
    """The files that should exist by now."""
    return {"files": [each.id for each in _owed(await call.read(), "files")]}


@ROUTES.add("GET /workflows/{id}/ready_job_requirements", query="scheduler_config_id")
async def get_ready_job_requirements(call: Call) -> object:
    """What the jobs that are ready need in all."""
    workflow, scheduler_id = await call.read(), call.optional_number("scheduler_config_id")
    jobs = (workflow.jobs[each] for each in workflow.ready())
    needs = [graph.requirements(workflow, job) for job in jobs if scheduler_id in (None, job.scheduler_id)]
    return {
        "num_jobs": len(needs),
        "num_cpus": sum(each.num_cpus for each in needs),
        "num_gpus": sum(each.num_gpus for each in needs),
        "memory_gb": sum(units.size_bytes(each.memory) for each in needs) / 2**30,
        "max_num_nodes": max((each.num_nodes for each in needs), default=0),
        "max_runtime": max((each.runtime for each in needs), key=units.seconds, default="PT0S"),
    }
