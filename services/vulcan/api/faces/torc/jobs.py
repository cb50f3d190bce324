"""The routes with which outside workers claim jobs, and report how they go."""

from collections.abc import Callable
from functools import partial
from typing import Any

from vulcan.api.faces.torc import listing, parsing, rendering
from vulcan.api.faces.torc.call import Call
from vulcan.api.faces.torc.parsing import converted
from vulcan.api.faces.torc.rendering import Snapshot
from vulcan.api.faces.torc.routing import Routes
from vulcan.api.http.errors import BadRequest
from vulcan_events.aggregate import Refused
from vulcan_events.log.workflows import Effort
from vulcan_events.workflow import Workflow, claims, facts, graph, progress
from vulcan_events.workflow.capacity import Capacity
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.records import Job, Result
from vulcan_events.workflow.statuses import JobStatus

ROUTES = Routes()
_DEFAULT_CLAIM = 10


async def _claim(call: Call, worker: claims.OutsideWorker) -> list[Snapshot]:
    limit = call.number("limit", _DEFAULT_CLAIM)
    if limit < 0:
        raise BadRequest("limit cannot be negative")

    def show(workflow: Workflow, job_ids: list[int]) -> list[Snapshot]:
        return [Snapshot.of(workflow, workflow.jobs[each]) for each in job_ids]

    work = partial(claims.claim, claimant=worker, limit=min(limit, listing.MAX_LIMIT))
    return await call.change(facts.Claimed, work, show, effort=Effort.ANNOUNCED)


@ROUTES.add("POST /workflows/{id}/claim_next_jobs", query=("limit",))
async def claim_next_jobs(call: Call) -> object:
    """Make ready jobs pending. No job is given to two callers."""
    jobs = await _claim(call, claims.OutsideWorker())
    return {"jobs": rendering.all_snapshots_shown(jobs)}


@ROUTES.add(
    "POST /workflows/{id}/claim_jobs_based_on_resources/{limit}",
    "POST /workflows/{id}/claim_jobs_based_on_resources",
    body=Capacity,
    query=("strict_scheduler_match",),
)
async def claim_jobs_based_on_resources(call: Call) -> object:
    """Claim ready jobs that together fit what the worker has free."""
    free = await call.run(lambda: converted(call.fields, Capacity))
    worker = claims.OutsideWorker(free, strict_scheduler=call.flag("strict_scheduler_match"))
    free.check()
    jobs = await _claim(call, worker)
    reason = None if jobs else "no job that is ready fits these resources"
    return {"jobs": rendering.all_snapshots_shown(jobs), "reason": reason}


async def _move_job(call: Call, command: Callable[[Draft, int], None]) -> object:
    """Run a command on the job whose id is in the path, and answer with that job."""

    def work(draft: Draft, job: Job) -> Job:
        # The specification's forms may leave the run out.
        run_id = call.optional_number("run_id")
        if run_id is not None:
            progress.require_run(draft.workflow, run_id)
        command(draft, job.id)
        return job

    return await call.change_record("jobs", facts.Progressed, work, rendering.shown, Effort.ANNOUNCED)


@ROUTES.add("PUT /jobs/{id}/start_job/{run_id}/{compute_node_id}", "POST /jobs/{id}/start_job")
async def start_job(call: Call) -> object:
    """Report that a claimed job now runs on a compute node."""

    def start(draft: Draft, job_id: int) -> None:
        progress.start(draft, job_id, call.optional_number("compute_node_id"))

    return await _move_job(call, start)


@ROUTES.add("POST /jobs/{id}/complete_job/{status}/{run_id}", "POST /jobs/{id}/complete", body=Result)
async def complete_job(call: Call) -> object:
    """Record a job's result. Its dependents are unblocked or canceled in the same step."""
    # The result is the body itself, or its field `result`.
    given = await call.run(lambda: converted(call.fields.get("result", call.fields), dict[str, Any]))
    status = _reported_status(call, given)

    def complete(draft: Draft, job_id: int) -> None:
        progress.complete(draft, _parse_result(given, status, draft.workflow, job_id))

    return await _move_job(call, complete)


def _reported_status(call: Call, result: dict[str, Any]) -> JobStatus:
    """Return the status that the request gives, or else the one in its result, or else `completed`."""
    for given in (call.text("status"), result.get("status")):
        if given:
            return parsing.job_status(given)
    return "completed"


def _parse_result(given: dict[str, Any], status: JobStatus, workflow: Workflow, job_id: int) -> Result:
    """Return a job's result, with the usual values for the fields that the worker left out."""
    if given.get("job_id") not in (None, job_id) or given.get("workflow_id") not in (None, workflow.id):
        raise Refused("the result is of another job or workflow")
    usual = {
        "job_id": job_id,
        "run_id": workflow.header.standing.run_id,
        "return_code": 0 if status == "completed" else 1,
    }
    result: Result = parsing.record("results", usual | parsing.without_nulls(given) | {"status": status})
    return result


@ROUTES.add(
    "PUT /jobs/{id}/manage_status_change/{status}/{run_id}",
    "POST /jobs/{id}/manage_status_change",
    query=("status", "run_id"),
)
async def manage_status_change(call: Call) -> object:
    """Move a job to another status."""
    status = parsing.job_status(call.text("status"))
    return await _move_job(call, partial(graph.move, status=status))


@ROUTES.add("POST /jobs/{id}/retry/{run_id}", "POST /jobs/{id}/retry", query=("max_retries",))
async def retry_job(call: Call) -> object:
    """Make a job ready for another attempt, unless it has had `max_retries` after its first."""

    def retry(draft: Draft, job_id: int) -> None:
        progress.retry(draft, job_id, call.number("max_retries"))

    return await _move_job(call, retry)
