"""The commands that act on all of a workflow's jobs: to initialize, run, resume, invalidate, cancel and reset them."""

from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import actions, claims, graph, progress, queries
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.statuses import ACTIVE, FINISHED, UNSUCCESSFUL_OR_UNDECIDED


def initialize(draft: Draft, *, only_uninitialized: bool = False, clear_ephemeral_data: bool = False) -> None:
    """Make the jobs ready or blocked, so that outside workers can claim them."""
    graph.initialize(draft, only_uninitialized=only_uninitialized)
    draft.update_header(has_started=True)
    if clear_ephemeral_data:
        for item in draft.workflow.records["user_data"].values():
            if item.is_ephemeral and item.data is not None:
                draft.store("user_data", replace(item, data=None))


def invalidate(draft: Draft, job_ids: list[int]) -> None:
    """Make these jobs run again, as `queries.outdated_jobs` gives them. Other jobs that have ended stay so."""
    graph.initialize(draft, only_uninitialized=True, again=job_ids)


def start(draft: Draft, max_parallel: int) -> None:
    """Start or resume a run in which Vulcan itself runs the jobs.

    What failed, was canceled or has other inputs now runs again, and so does what a lost remote worker had claimed.
    """
    workflow = draft.workflow
    if workflow.header.conducted and not workflow.header.standing.is_canceled:
        raise Refused("the workflow is already running")
    for job_id in workflow.active:
        if workflow.attempt(job_id).holder:
            draft.set_status(job_id, "ready")
    draft.update_standing(is_canceled=False)
    graph.initialize(draft, again=queries.outdated_jobs(workflow))
    draft.update_header(conducted=max_parallel, has_started=True)


def advance(draft: Draft, conductor: claims.Conductor) -> None:
    """Claim as many jobs as the run has room for. If no job is active after that, end the run."""
    workflow = draft.workflow
    draft.spend(len(workflow.active))
    still_active = sum(draft.status(job_id) in ACTIVE for job_id in workflow.active)
    claimed = claims.claim(draft, conductor, max(0, workflow.header.conducted - still_active))
    if not (still_active or claimed):
        draft.update_header(conducted=0)


def give_up(draft: Draft, error: str) -> None:
    """End a run that cannot be advanced. The jobs that Vulcan was running fail with the error."""
    for job_id in claims.jobs_by_workload(draft.workflow, draft.workflow.active).values():
        progress.abandon(draft, job_id, error)
    draft.update_header(conducted=0)


def cancel(draft: Draft) -> None:
    """Cancel every job that has not finished, and let no job be claimed."""
    draft.spend_on_all()
    draft.update_standing(is_canceled=True)
    for job_id, status in draft.workflow.status.items():
        if status not in FINISHED:
            draft.set_status(job_id, "canceled")


def reset(draft: Draft, *, force: bool = False) -> None:
    """Undo a cancellation, and make every job uninitialized. While jobs are claimed, that takes `force`."""
    if draft.workflow.active and not force:
        raise Refused(f"{len(draft.workflow.active)} jobs are pending or running; use force=true")
    reset_jobs(draft, failed_only=False)
    draft.update_standing(is_canceled=False, has_detected_need_to_run_completion_script=False)
    draft.update_header(has_started=False)


def reset_jobs(draft: Draft, *, failed_only: bool) -> int:
    """Make jobs uninitialized, and return how many: all, or those that did not succeed and what follows them.

    The actions can then be claimed again: all, or those that these jobs trigger.
    """
    draft.spend_on_all()
    workflow = draft.workflow
    if failed_only:
        chosen = [job_id for job_id, status in workflow.status.items() if status in UNSUCCESSFUL_OR_UNDECIDED]
    else:
        chosen = list(workflow.status)
    for job_id in graph.with_descendants(workflow, chosen):
        if draft.status(job_id) in ("uninitialized", "disabled"):
            continue
        draft.set_status(job_id, "uninitialized")
        if workflow.attempt(job_id) != Attempt():
            draft.attempts[job_id] = Attempt()
    for action in workflow.records["actions"].values():
        if not action.executed:
            continue
        if not failed_only or any(job_id in draft.statuses for job_id in action.job_ids):
            actions.release(draft, action)
    return len(draft.statuses)
