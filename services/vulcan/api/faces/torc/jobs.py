"""Claiming jobs, and moving them on."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

from msgspec.structs import replace

from vulcan.api.faces.torc import forms, listing
from vulcan.api.faces.torc.routing import Call, Routes, converted, job_status
from vulcan.api.http.errors import BadRequest
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import Effort
from vulcan_events.workflow import Workflow, facts, graph, units
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Job, Result

ROUTES = Routes()
_DEFAULT_CLAIM = 10


async def _claim(call: Call, candidates: Callable[[Draft], Iterator[int]]) -> list[forms.Snapshot]:
    if (limit := call.number("limit", _DEFAULT_CLAIM)) < 0:
        raise BadRequest("limit cannot be negative")

    def work(draft: Draft) -> list[int]:
        chosen = list(itertools.islice(candidates(draft), min(limit, listing.MAX_LIMIT)))
        for job_id in chosen:
            draft.set_status(job_id, "pending")
            if (attempt := draft.attempt(job_id)).workload_id or attempt.holder:
                draft.attempts[job_id] = replace(attempt, workload_id="", holder="")
        return chosen

    def show(workflow: Workflow, chosen: list[int]) -> list[forms.Snapshot]:
        return [forms.Snapshot.of(workflow, workflow.jobs[each]) for each in chosen]

    return await call.change(facts.Claimed, work, show, effort=Effort.ANNOUNCED)


@ROUTES.add("POST /workflows/{id}/claim_next_jobs", query="limit")
async def claim_next_jobs(call: Call) -> object:
    """Make ready jobs pending. No job is given to two callers."""
    return {"jobs": forms.as_list(map(forms.Snapshot.shown, await _claim(call, graph.claimable)))}


@ROUTES.add(
    "POST /workflows/{id}/claim_jobs_based_on_resources/{limit}",
    "POST /workflows/{id}/claim_jobs_based_on_resources",
    body=graph.Capacity,
    query="strict_scheduler_match",
)
async def claim_jobs_based_on_resources(call: Call) -> object:
    """Claim ready jobs that together fit what the worker has free."""
    free = await call.run(lambda: converted(call.fields, graph.Capacity))
    strict = call.flag("strict_scheduler_match")
    try:
        units.seconds(free.time_limit or "PT0S")
    except ValueError as error:
        raise Refused(f"time_limit: {error}") from None
    jobs = await _claim(call, lambda draft: graph.fitting(draft, free, strict_scheduler=strict))
    reason = None if jobs else "no job that is ready fits these resources"
    return {"jobs": forms.as_list(map(forms.Snapshot.shown, jobs)), "reason": reason}


async def _progress(call: Call, work: Callable[[Draft, Job], None]) -> object:
    """The specification's forms may leave the run_id out."""

    def checked(draft: Draft, job: Job) -> Job:
        graph.require_run(draft.workflow, call.number("run_id", draft.header.standing.run_id))
        work(draft, job)
        return job

    return await call.change_record("jobs", facts.Progressed, checked, forms.shown, Effort.ANNOUNCED)


@ROUTES.add("PUT /jobs/{id}/start_job/{run_id}/{compute_node_id}", "POST /jobs/{id}/start_job")
async def start_job(call: Call) -> object:
    """A claimed job now runs on a compute node."""

    def work(draft: Draft, job: Job) -> None:
        if draft.status(job.id) == "running":
            raise Refused("the job is already running")
        graph.move(draft, job.id, "running")
        draft.attempts[job.id] = replace(draft.attempt(job.id), compute_node_id=call.optional_number("compute_node_id"))

    return await _progress(call, work)


@ROUTES.add("POST /jobs/{id}/complete_job/{status}/{run_id}", "POST /jobs/{id}/complete", body=Result)
async def complete_job(call: Call) -> object:
    """Record a job's result. Its dependents are unblocked or canceled in the same step."""
    given = await call.run(lambda: converted(call.fields.get("result", call.fields), dict[str, Any]))
    status = job_status(call.text("status") or given.get("status") or "completed")

    def work(draft: Draft, job: Job) -> None:
        if given.get("job_id") not in (None, job.id) or given.get("workflow_id") not in (None, draft.workflow.id):
            raise Refused("the result is of another job or workflow")
        usual = {"job_id": job.id, "run_id": draft.header.standing.run_id, "return_code": int(status != "completed")}
        graph.complete(
            draft,
            forms.parsed(
                "results",
                usual | {name: value for name, value in given.items() if value is not None} | {"status": status},
            ),
        )

    return await _progress(call, work)


@ROUTES.add(
    "PUT /jobs/{id}/manage_status_change/{status}/{run_id}",
    "POST /jobs/{id}/manage_status_change",
    query="status run_id",
)
async def manage_status_change(call: Call) -> object:
    """Move a job to another status."""
    status = job_status(call.text("status"))
    return await _progress(call, lambda draft, job: graph.move(draft, job.id, status))


@ROUTES.add("POST /jobs/{id}/retry/{run_id}", "POST /jobs/{id}/retry", query="max_retries")
async def retry_job(call: Call) -> object:
    """Make a job ready for another attempt, unless it has had `max_retries` after its first."""
    return await _progress(call, lambda draft, job: graph.retry(draft, job.id, call.number("max_retries")))
