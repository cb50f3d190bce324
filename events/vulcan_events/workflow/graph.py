"""How a job's status follows from those of the jobs before it. The commands are built on these rules.

- A job is `blocked` while any job that it depends on is unfinished, and then becomes `ready`.
- If one of those ends without success, the job is `canceled` instead, unless it has asked to run regardless.
- A finished job that is to run again takes all that follows it back too, except what is claimed or disabled.
"""

from collections import deque
from collections.abc import Iterable

from vulcan_events.aggregate import Refused
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.state import Workflow
from vulcan_events.workflow.statuses import (
    ACTIVE,
    ENDINGS,
    FINISHED,
    NEVER_INVALIDATED,
    TRANSITIONS,
    UNSUCCESSFUL,
    UNSUCCESSFUL_OR_UNDECIDED,
    JobStatus,
)

_MAX_NAMES_OF_CYCLE = 50


def in_order(workflow: Workflow) -> list[int]:
    """Return the ids of the jobs, each after all that it depends on. Raises Refused, with the names of a cycle."""
    unmet = {job_id: len(list(workflow.upstream(job_id))) for job_id in workflow.jobs}
    order = [job_id for job_id, count in unmet.items() if not count]
    # The list grows while the loop goes through it.
    for job_id in order:
        for dependent in workflow.downstream(job_id):
            unmet[dependent] -= 1
            if not unmet[dependent]:
                order.append(dependent)
    if len(order) < len(unmet):
        raise Refused(f"the jobs depend on each other in a cycle: {_describe_cycle(workflow, unmet)}")
    return order


def _describe_cycle(workflow: Workflow, unmet: dict[int, int]) -> str:
    """Return one cycle as `a -> b -> a`.

    Each job with unmet dependencies waits for another such job, so a walk along them must come back to one of them.
    """
    position_in_walk: dict[int, int] = {}
    job_id = next(each for each, count in unmet.items() if count)
    while job_id not in position_in_walk:
        position_in_walk[job_id] = len(position_in_walk)
        job_id = next(each for each in workflow.upstream(job_id) if unmet[each])
    cycle = list(position_in_walk)[position_in_walk[job_id] :]
    names = [workflow.jobs[each].name for each in cycle[:_MAX_NAMES_OF_CYCLE]]
    if len(cycle) > _MAX_NAMES_OF_CYCLE:
        names.append("...")
    return " -> ".join([*names, names[0]])


def with_descendants(workflow: Workflow, roots: list[int]) -> list[int]:
    """Return the given jobs, followed by all that depend on them directly or indirectly."""
    found = list(roots)
    seen = set(roots)
    # The list grows while the loop goes through it.
    for job_id in found:
        for dependent in workflow.downstream(job_id):
            if dependent not in seen:
                seen.add(dependent)
                found.append(dependent)
    return found


def initialize(draft: Draft, *, only_uninitialized: bool = False, again: Iterable[int] = ()) -> None:
    """Give each job the status that follows from the jobs before it. Raises Refused if there is a cycle.

    A claimed or disabled job is left alone. A completed job stays so, unless it is in `again` or follows one that is
    to run. With `only_uninitialized`, the same holds for a job that has ended without success.
    """
    draft.spend_on_all()
    again = set(again)
    settled: set[JobStatus] = {"completed"}
    if only_uninitialized:
        settled |= UNSUCCESSFUL_OR_UNDECIDED
    for job_id in in_order(draft.workflow):
        status = draft.status(job_id)
        if status in ACTIVE or status == "disabled":
            continue
        is_outdated = job_id in again or (status in FINISHED and draft.waiting(job_id) > 0)
        if status in settled and not is_outdated:
            continue
        due = _due_status(draft, job_id)
        # Even the same status is recorded for a job in `again`, so that its inputs are noted afresh.
        if due != status or job_id in again:
            draft.set_status(job_id, due)
        if status in ENDINGS:
            draft.attempts[job_id] = Attempt()


def move(draft: Draft, job_id: int, status: JobStatus) -> None:
    """Move one job to another status, and its dependents with it. Raises Refused if that move is not allowed."""
    before = draft.status(job_id)
    if status == before:
        return
    _require_allowed(draft, job_id, before, status)
    draft.set_status(job_id, status)
    if status in FINISHED:
        _release_dependents(draft, job_id)
    elif before in FINISHED:
        if status == "uninitialized":
            _take_descendants_back(draft, job_id, "uninitialized")
        else:
            _block_descendants(draft, job_id)


def _require_allowed(draft: Draft, job_id: int, before: JobStatus, status: JobStatus) -> None:
    if status not in TRANSITIONS[before]:
        raise Refused(f"Cannot transition from '{before}' to '{status}'")
    waiting = draft.waiting(job_id)
    if (status == "ready" and waiting) or (status == "blocked" and not waiting):
        draft.spend(waiting)
        unfinished = {each for each in draft.workflow.upstream(job_id) if draft.status(each) not in FINISHED}
        raise Refused(f"Cannot transition from '{before}' to '{status}': it waits for {len(unfinished)} jobs")


def _due_status(draft: Draft, job_id: int) -> JobStatus:
    """Return the status that a job which has not run yet should have, given the jobs before it."""
    if draft.workflow.jobs[job_id].cancel_on_blocking_job_failure:
        statuses_before = map(draft.status, draft.workflow.upstream(job_id))
        if not UNSUCCESSFUL.isdisjoint(statuses_before):
            return "canceled"
    return "blocked" if draft.waiting(job_id) else "ready"


def _release_dependents(draft: Draft, finished_id: int) -> None:
    """Make the blocked dependents of a finished job ready, or cancel them and go on with their own dependents."""
    workflow = draft.workflow
    finished = deque([finished_id])
    while finished:
        job_id = finished.popleft()
        has_failed = draft.status(job_id) in UNSUCCESSFUL
        for dependent in workflow.downstream(job_id):
            if draft.status(dependent) != "blocked":
                continue
            if has_failed and workflow.jobs[dependent].cancel_on_blocking_job_failure:
                draft.set_status(dependent, "canceled")
                finished.append(dependent)
            elif not draft.waiting(dependent):
                draft.set_status(dependent, "ready")


def _take_descendants_back(draft: Draft, job_id: int, status: JobStatus) -> list[int]:
    """Give a status to the descendants of a job that is to run again, and return those that got it."""
    draft.spend_on_all()
    descendants = with_descendants(draft.workflow, [job_id])[1:]
    taken_back = [each for each in descendants if draft.status(each) not in NEVER_INVALIDATED]
    for each in taken_back:
        draft.set_status(each, status)
    return taken_back


def _block_descendants(draft: Draft, job_id: int) -> None:
    """Make the descendants of a job that is to run again wait for it."""
    for descendant in _take_descendants_back(draft, job_id, "blocked"):
        if draft.status(descendant) != "blocked":
            continue
        # It may also follow another job that has failed, or follow this one only by way of a disabled job.
        due = _due_status(draft, descendant)
        if due != "blocked":
            draft.set_status(descendant, due)
        if due in FINISHED:
            _release_dependents(draft, descendant)
