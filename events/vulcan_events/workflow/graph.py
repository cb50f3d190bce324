"""The rules of the graph: what is ready, what is claimed, and what follows from a job's end. Nothing here does I/O."""

from collections import deque
from collections.abc import Iterable, Iterator
from functools import cache
from itertools import chain

from msgspec import Struct
from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import units
from vulcan_events.workflow.draft import BYTES_PER_STEP, Draft
from vulcan_events.workflow.facts import Attempt
from vulcan_events.workflow.records import Action, Job, JobStatus, Requirements, Result
from vulcan_events.workflow.state import ACTIVE, FINISHED, UNSUCCESSFUL, Workflow

ENDINGS: tuple[JobStatus, ...] = ("completed", "failed", "canceled", "terminated", "pending_failed")
TRANSITIONS: dict[JobStatus, tuple[JobStatus, ...]] = {
    "uninitialized": ("blocked", "ready", "canceled", "disabled"),
    "blocked": ("uninitialized", "ready", "canceled", "disabled"),
    "ready": ("uninitialized", "pending", "running", "disabled", *ENDINGS),
    "pending": ("uninitialized", "ready", "running", *ENDINGS),
    "running": ("uninitialized", "ready", *ENDINGS),
    "completed": ("uninitialized",),
    "failed": ("uninitialized", "ready"),
    "canceled": ("uninitialized",),
    "terminated": ("uninitialized", "ready"),
    "disabled": ("uninitialized",),
    "pending_failed": ("uninitialized", "ready", "failed", "canceled"),
}
NO_REQUIREMENTS = Requirements(name="default")
_STEPS_PER_FIT = 5


class Capacity(Struct, kw_only=True):
    """What a worker that claims by resources has free."""

    num_cpus: int
    memory_gb: float
    num_gpus: int = 0
    num_nodes: int = 1
    time_limit: str | None = None
    scheduler_config_id: int | None = None


def require_run(workflow: Workflow, run_id: int) -> None:
    if run_id != workflow.header.standing.run_id:
        raise Refused(f"run_id {run_id} is not the workflow's, which is {workflow.header.standing.run_id}")


def requirements(workflow: Workflow, job: Job) -> Requirements:
    found: Requirements = workflow.records["resource_requirements"].get(
        job.resource_requirements_id or 0, NO_REQUIREMENTS
    )
    return found


def in_order(workflow: Workflow) -> list[int]:
    """Each job after all that it depends on. Refuses a cycle, and names it."""
    unmet = {job_id: len(list(workflow.upstream(job_id))) for job_id in workflow.jobs}
    order = [job_id for job_id, count in unmet.items() if not count]
    for job_id in order:
        for dependent in workflow.downstream(job_id):
            unmet[dependent] -= 1
            if not unmet[dependent]:
                order.append(dependent)
    if len(order) == len(unmet):
        return order
    path, at = dict[int, int](), next(job_id for job_id, count in unmet.items() if count)
    while at not in path:
        path[at], at = len(path), next(each for each in workflow.upstream(at) if unmet[each])
    names = [workflow.jobs[each].name for each in list(path)[path[at] :]]
    shown = [*names[:50], *["..."] * (len(names) > 50), names[0]]
    raise Refused(f"the jobs depend on each other in a cycle: {' -> '.join(shown)}")


def initialize(draft: Draft, *, only_uninitialized: bool = False, again: Iterable[int] = ()) -> None:
    """A job that has completed stays so, unless it is in `again` or follows one that is to run."""
    draft.spend_on_all()
    workflow, again = draft.workflow, set(again)
    kept = {*ACTIVE, "disabled", "completed", *(UNSUCCESSFUL | {"pending_failed"} if only_uninitialized else ())}
    for job_id in in_order(workflow):
        status = draft.status(job_id)
        outdated = job_id in again or (status in FINISHED and draft.waiting(job_id))
        if status in kept and not (outdated and status not in {*ACTIVE, "disabled"}):
            continue
        if (now := _due(draft, job_id)) != status or job_id in again:
            draft.set_status(job_id, now)
        if status in ENDINGS:
            draft.attempts[job_id] = Attempt()


def clear_ephemeral(draft: Draft) -> None:
    for each in draft.workflow.records["user_data"].values():
        if each.is_ephemeral and each.data is not None:
            draft.store("user_data", replace(each, data=None))


def claimable(draft: Draft) -> Iterator[int]:
    """Also those that this very change has made ready."""
    if draft.header.standing.is_canceled:
        return iter(())
    unblocked = [job_id for job_id, status in draft.statuses.items() if status == "ready"]
    return (job_id for job_id in chain(draft.workflow.ready(), unblocked) if draft.status(job_id) == "ready")


def fitting(draft: Draft, free: Capacity, *, strict_scheduler: bool) -> Iterator[int]:
    """Those that fit together, in the order of claiming. A job of one node must fit on one."""
    workflow, nodes = draft.workflow, max(1, free.num_nodes)
    each_node = (free.num_cpus, free.memory_gb * 2**30, free.num_gpus)
    left, most_s = [amount * nodes for amount in each_node], units.seconds(free.time_limit) if free.time_limit else None
    size_bytes, seconds = cache(units.size_bytes), cache(units.seconds)
    for job in (workflow.jobs[job_id] for job_id in claimable(draft)):
        draft.spend(_STEPS_PER_FIT)
        needs = requirements(workflow, job)
        wanted = (needs.num_cpus, size_bytes(needs.memory), needs.num_gpus)
        taken = [amount * needs.num_nodes for amount in (each_node if needs.num_nodes > 1 else wanted)]
        fits = all(w <= node and t <= rest for w, node, t, rest in zip(wanted, each_node, taken, left, strict=True))
        mine = not strict_scheduler or job.scheduler_id in (None, free.scheduler_config_id)
        if fits and mine and needs.num_nodes <= nodes and (most_s is None or seconds(needs.runtime) <= most_s):
            left = [rest - amount for rest, amount in zip(left, taken, strict=True)]
            yield job.id
        if left[0] <= 0:
            return


def move(draft: Draft, job_id: int, status: JobStatus) -> None:
    """One job to another status, if the table allows it, and its dependents with it."""
    before = draft.status(job_id)
    if status == before:
        return
    if status not in TRANSITIONS[before]:
        raise Refused(f"Cannot transition from '{before}' to '{status}'")
    if status in ("ready", "blocked") and bool(draft.waiting(job_id)) != (status == "blocked"):
        draft.spend(draft.waiting(job_id))
        unfinished = {each for each in draft.workflow.upstream(job_id) if draft.status(each) not in FINISHED}
        raise Refused(f"Cannot transition from '{before}' to '{status}': it waits for {len(unfinished)} jobs")
    draft.set_status(job_id, status)
    if status in FINISHED:
        _release(draft, job_id)
    elif before in FINISHED:
        _hold_back(draft, job_id, "uninitialized" if status == "uninitialized" else "blocked")


def complete(draft: Draft, result: Result, error: str = "") -> None:
    """A failure that the job's handler has a retry left for makes it ready again."""
    workflow, job_id, attempt = draft.workflow, result.job_id, draft.attempt(result.job_id)
    require_run(workflow, result.run_id)
    if result.status not in ENDINGS:
        raise Refused(f"a job ends as one of {', '.join(ENDINGS)}, not as {result.status}")
    before = draft.status(job_id)
    status = "failed" if result.status == "completed" and result.return_code else result.status
    # A worker that has stopped a job of a canceled workflow still says how that went.
    if not (before == "canceled" and status in ("canceled", "terminated")):
        if before == status:
            raise Refused(f"the job is already {before}")
        handler = workflow.records["failure_handlers"].get(workflow.jobs[job_id].failure_handler_id or 0)
        rule = None
        if handler and status == "failed":
            draft.spend(len(handler.rules) // BYTES_PER_STEP)
            rule = handler.rule_for(result.return_code)
        if rule and attempt.number <= rule.max_retries and before in ACTIVE | {"ready"}:
            draft.count_script(rule.recovery_script)
            draft.set_status(job_id, "ready")
            draft.attempts[job_id] = Attempt(
                number=attempt.number + 1, recovery_script=rule.recovery_script, error=error
            )
        else:
            undecided = status == "failed" and not rule and workflow.header.settings.use_pending_failed
            move(draft, job_id, "pending_failed" if undecided and before != "pending_failed" else status)
            if error != attempt.error:
                draft.attempts[job_id] = replace(attempt, error=error)
    numbered = replace(result, status=status, attempt_id=result.attempt_id or attempt.number)
    draft.add("results", numbered, is_outcome=True)


def abandon(draft: Draft, job_id: int, error: str) -> None:
    """Fail a job whose result cannot be recorded. It gets no result and no retry."""
    move(draft, job_id, "failed")
    draft.attempts[job_id] = replace(draft.attempt(job_id), error=error)


def retry(draft: Draft, job_id: int, max_retries: int) -> None:
    status, number = draft.status(job_id), draft.attempt(job_id).number
    if status not in ("running", "pending", "failed", "terminated", "pending_failed"):
        raise Refused(f"a job that is {status} cannot be retried")
    if number > max_retries:
        raise Refused(f"the job has had its {max_retries} retries")
    move(draft, job_id, "ready")
    draft.attempts[job_id] = Attempt(number=number + 1)


def cancel(draft: Draft) -> None:
    draft.spend_on_all()
    draft.set_standing(is_canceled=True)
    for job_id, status in draft.workflow.status.items():
        if status not in FINISHED:
            draft.set_status(job_id, "canceled")


def reset(draft: Draft, *, failed_only: bool) -> None:
    """To uninitialized, with all that follows. Actions can then be claimed again."""
    draft.spend_on_all()
    workflow = draft.workflow
    chosen = [
        job_id
        for job_id, status in workflow.status.items()
        if not failed_only or status in {*UNSUCCESSFUL, "pending_failed"}
    ]
    for job_id in with_descendants(workflow, chosen):
        if draft.status(job_id) not in ("uninitialized", "disabled"):
            draft.set_status(job_id, "uninitialized")
            if workflow.attempt(job_id) != Attempt():
                draft.attempts[job_id] = Attempt()
    for action in workflow.records["actions"].values():
        if action.executed and (not failed_only or any(each in draft.statuses for each in action.job_ids)):
            draft.store("actions", replace(action, executed=False, executed_at=None, executed_by=None))


def with_changed_inputs(workflow: Workflow) -> list[int]:
    """And all that follows them. A job that is running, disabled or not initialized is left alone."""
    idle = {
        job_id for job_id, status in workflow.status.items() if status not in {*ACTIVE, "disabled", "uninitialized"}
    }
    changed = [
        each
        for each in workflow.jobs.values()
        if each.id in idle and workflow.seen_inputs.get(each.id) != workflow.inputs_of(each)
    ]
    return [job_id for job_id in with_descendants(workflow, [each.id for each in changed]) if job_id in idle]


def with_descendants(workflow: Workflow, roots: list[int]) -> list[int]:
    found, seen = list(roots), set(roots)
    for job_id in found:
        for dependent in workflow.downstream(job_id):
            if dependent not in seen:
                seen.add(dependent)
                found.append(dependent)
    return found


def remove(draft: Draft, kind: str, ids: set[int]) -> None:
    """A job that waited only for what is removed becomes ready."""
    workflow = draft.workflow
    draft.delete(kind, ids)
    touched = (
        {each for job_id in ids for each in workflow.downstream(job_id)} if kind == "jobs" else set(draft.put["jobs"])
    )
    for job in (draft.put["jobs"].get(job_id, workflow.jobs[job_id]) for job_id in touched - ids):
        if draft.status(job.id) == "blocked" and all(
            each in ids or each == job.id or workflow.status[each] in FINISHED for each in workflow.links.upstream(job)
        ):
            draft.set_status(job.id, "ready")


def triggers(workflow: Workflow, action: Action) -> tuple[int, int]:
    """How many times it has been triggered, and how many it takes."""
    if action.trigger_type.startswith("on_jobs"):
        not_yet = (
            {"uninitialized", "blocked"} if action.trigger_type == "on_jobs_ready" else set(TRANSITIONS) - FINISHED
        )
        return sum(workflow.status[each] not in not_yet for each in action.job_ids), max(1, len(action.job_ids))
    # A worker knows by itself when it starts and ends, so its actions are due as soon as there is work.
    return int(
        workflow.header.has_started and (action.trigger_type != "on_workflow_complete" or workflow.is_complete)
    ), 1


def _due(draft: Draft, job_id: int) -> JobStatus:
    job = draft.workflow.jobs[job_id]
    if job.cancel_on_blocking_job_failure and not UNSUCCESSFUL.isdisjoint(
        map(draft.status, draft.workflow.upstream(job_id))
    ):
        return "canceled"
    return "blocked" if draft.waiting(job_id) else "ready"


def _release(draft: Draft, finished: int) -> None:
    workflow, ended = draft.workflow, deque([finished])
    while ended:
        failed = draft.status(job_id := ended.popleft()) in UNSUCCESSFUL
        for dependent in (each for each in workflow.downstream(job_id) if draft.status(each) == "blocked"):
            if failed and workflow.jobs[dependent].cancel_on_blocking_job_failure:
                draft.set_status(dependent, "canceled")
                ended.append(dependent)
            elif not draft.waiting(dependent):
                draft.set_status(dependent, "ready")


def _hold_back(draft: Draft, unfinished: int, status: JobStatus) -> None:
    """A job that is to run again comes before all that follows it."""
    draft.spend_on_all()
    following = with_descendants(draft.workflow, [unfinished])[1:]
    held = [job_id for job_id in following if draft.status(job_id) not in {*ACTIVE, "disabled", "uninitialized"}]
    for job_id in held:
        draft.set_status(job_id, status)
    if status != "blocked":
        return
    for job_id in held:
        if draft.status(job_id) == "blocked" and (due := _due(draft, job_id)) != "blocked":
            draft.set_status(job_id, due)
            if due in FINISHED:
                _release(draft, job_id)
