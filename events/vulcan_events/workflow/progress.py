"""The commands that move one job on: its start, its end and its retry."""

from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import graph
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.records import FailureHandler, Result, Rule
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import ACTIVE, ENDINGS, JobStatus

_RETRIED_ON_REQUEST: tuple[JobStatus, ...] = ("running", "pending", "failed", "terminated", "pending_failed")
_RETRIED_BY_RULE: frozenset[JobStatus] = ACTIVE | {"ready"}


def require_run(workflow: Workflow, run_id: int) -> None:
    """Refuse a report from a worker of another run than the current one."""
    if run_id != workflow.header.standing.run_id:
        raise Refused(f"run_id {run_id} is not the workflow's, which is {workflow.header.standing.run_id}")


def start(draft: Draft, job_id: int, compute_node_id: int | None) -> None:
    """Note that an outside worker has started a job."""
    if draft.status(job_id) == "running":
        raise Refused("the job is already running")
    graph.move(draft, job_id, "running")
    draft.update_attempt(job_id, compute_node_id=compute_node_id)


def complete(draft: Draft, result: Result, error: str = "") -> None:
    """Record a job's result, and end the job. If its failure handler has a retry left, make it ready instead."""
    require_run(draft.workflow, result.run_id)
    if result.status not in ENDINGS:
        raise Refused(f"a job ends as one of {', '.join(ENDINGS)}, not as {result.status}")
    if result.status == "completed" and result.return_code:
        result = replace(result, status="failed")
    if not result.attempt_id:
        result = replace(result, attempt_id=draft.attempt(result.job_id).number)
    # A worker that has stopped a job of a canceled workflow still says how that went.
    confirms_cancellation = draft.status(result.job_id) == "canceled" and result.status in ("canceled", "terminated")
    if not confirms_cancellation:
        _end_or_retry(draft, result, error)
    draft.add("results", result, is_outcome=True)


def _end_or_retry(draft: Draft, result: Result, error: str) -> None:
    job_id = result.job_id
    before = draft.status(job_id)
    attempt = draft.attempt(job_id)
    if before == result.status:
        raise Refused(f"the job is already {before}")
    rule = _matching_rule(draft, result)
    if rule and attempt.number <= rule.max_retries and before in _RETRIED_BY_RULE:
        draft.count_script(rule.recovery_script)
        draft.set_status(job_id, "ready")
        draft.attempts[job_id] = Attempt(number=attempt.number + 1, recovery_script=rule.recovery_script, error=error)
        return
    is_unhandled_failure = result.status == "failed" and rule is None
    if is_unhandled_failure and draft.workflow.header.settings.use_pending_failed and before != "pending_failed":
        graph.move(draft, job_id, "pending_failed")
    else:
        graph.move(draft, job_id, result.status)
    if error != attempt.error:
        draft.update_attempt(job_id, error=error)


def _matching_rule(draft: Draft, result: Result) -> Rule | None:
    """Return the rule of the job's failure handler that applies, if the result is a failure."""
    handler_id = draft.workflow.jobs[result.job_id].failure_handler_id
    if result.status != "failed" or handler_id is None:
        return None
    handler: FailureHandler | None = draft.workflow.records["failure_handlers"].get(handler_id)
    if handler is None:
        return None
    draft.spend(len(handler.rules) // BYTES_PER_STEP)
    return handler.rule_for(result.return_code)


def abandon(draft: Draft, job_id: int, error: str) -> None:
    """Fail a job whose result cannot be recorded. It gets no result and no retry."""
    graph.move(draft, job_id, "failed")
    draft.update_attempt(job_id, error=error)


def retry(draft: Draft, job_id: int, max_retries: int) -> None:
    """Make a job ready for another attempt, unless it has already had `max_retries` after its first."""
    status = draft.status(job_id)
    number = draft.attempt(job_id).number
    if status not in _RETRIED_ON_REQUEST:
        raise Refused(f"a job that is {status} cannot be retried")
    if number > max_retries:
        raise Refused(f"the job has had its {max_retries} retries")
    graph.move(draft, job_id, "ready")
    draft.attempts[job_id] = Attempt(number=number + 1)
