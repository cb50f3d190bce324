"""The state of a workload, and the one rule by which facts change it."""

from datetime import datetime
from typing import ClassVar, Literal

from msgspec.structs import replace

from vulcan_events.aggregate import Kind, Refused
from vulcan_events.envelope import Event, Fact
from vulcan_events.live_input import InputSent, LiveInput
from vulcan_events.node import Needs, Venue, WorkKind
from vulcan_events.work import Work
from vulcan_events.workload.facts import (
    Completed,
    Ending,
    Failed,
    Killed,
    KillRequested,
    Lease,
    Lost,
    Progress,
    Queued,
    Renewed,
    Result,
    Retry,
    Retrying,
    Started,
    Submitted,
    Supplemented,
)

MAX_RERUNS_AFTER_LOSS = 3
# The isolation of a workload that a worker outside the cluster runs.
REMOTE = "remote"

Status = Literal["pending", "running", "completed", "failed", "killed"]
# The statuses that may follow each status.
TRANSITIONS: dict[Status, tuple[Status, ...]] = {
    "pending": ("running", "failed", "killed"),
    "running": ("completed", "failed", "killed"),
    "completed": (),
    "failed": (),
    "killed": (),
}

_ENDS_AS: dict[type[Fact], Status] = {Completed: "completed", Failed: "failed", Killed: "killed"}


class Workload(Work, frozen=True, kw_only=True):
    """The state of a workload. Its status stays `running` between attempts."""

    kind: ClassVar[WorkKind] = "workload"

    input_hash: str
    labels: dict[str, str]
    rerun_of: str | None
    status: Status = "pending"
    held: bool = False
    retry: Retry = Retry()
    # How many of its attempts were lost.
    losses: int = 0
    kill_requested: bool = False
    # When a workload that was held was started.
    queued_at: datetime | None = None
    started_at: datetime | None = None
    finished_at: datetime | None = None
    # Until the workload has finished, only the `output_sequence` of this is set.
    result: Result = Result()
    # A remote worker's lease on the latest attempt. It stays when the attempt ends, unless that was lost.
    lease: Lease | None = None
    progress: Progress | None = None
    # Whether a remote worker's completion of the latest attempt has been recorded.
    handed_in: bool = False
    # This is None unless it was submitted with its stdin open.
    live_input: LiveInput | None = None
    case_count: int = 0
    checker: Venue | None = None

    @property
    def needs(self) -> Needs:
        if self.case_count or self.limits.cpu_time_ms:
            return replace(super().needs, is_judged=True, checker=self.checker)
        return super().needs

    @property
    def takes_input(self) -> bool:
        """Whether its stdin is still open."""
        return self.live_input is not None and not self.live_input.closed and not self.finished

    @property
    def is_remote(self) -> bool:
        return self.isolation == REMOTE

    @property
    def finished(self) -> bool:
        return not TRANSITIONS[self.status]

    @property
    def ready(self) -> bool:
        return not (self.finished or self.held or self.claimed)

    @property
    def due_at(self) -> datetime:
        """The earliest time at which its next attempt could start."""
        times = (self.created_at, self.queued_at, self.not_before)
        return max(time for time in times if time is not None)

    @property
    def stop_requested(self) -> bool:
        return self.kill_requested

    def claim(self, node_id: str) -> Started:
        return Started(self.attempt + 1, node_id)

    def lose(self, attempt: int, error: str, output_sequence: int) -> Lost | Ending:
        """Return the fact that an attempt was lost, or the workload's ending if it is not to be run again."""
        self.require_attempt(attempt)
        if self.retry.on_lost and self.losses < MAX_RERUNS_AFTER_LOSS and not self.kill_requested:
            return Lost(attempt, error, output_sequence)
        result = Result(reason="lost", error=f"{error} (attempt {attempt})", output_sequence=output_sequence)
        return finish(self, attempt, result)


def evolve(workload: Workload | None, event: Event, fact: Fact) -> Workload:
    """Return the workload after a fact, or raise Refused if the fact cannot follow."""
    if workload is None:
        if not isinstance(fact, Submitted):
            raise Refused("the workload does not exist")
        return _create(event, fact)
    if isinstance(fact, Supplemented):
        return _supplement(workload, fact)
    if workload.finished:
        raise Refused(f"the workload is already {workload.status}")
    match fact:
        case Queued() if workload.held:
            return replace(workload, held=False, queued_at=event.time)
        case Started() if workload.ready and fact.attempt == workload.attempt + 1:
            return _begin_attempt(workload, event, fact)
        case Renewed() if workload.lease and workload.is_on(fact.attempt):
            lease = replace(workload.lease, expires_at=fact.expires_at, result=fact.result or workload.lease.result)
            return replace(workload, lease=lease, progress=fact.progress or workload.progress)
        case Lost() if workload.is_on(fact.attempt) and not workload.kill_requested:
            result = _with_earlier_output(workload, Result(output_sequence=fact.output_sequence))
            return replace(workload, claimed=False, losses=workload.losses + 1, result=result, lease=None)
        case Retrying() if workload.is_on(fact.attempt) and not workload.kill_requested:
            result = _with_earlier_output(workload, Result(output_sequence=fact.result.output_sequence))
            return replace(workload, claimed=False, not_before=fact.not_before, result=result, handed_in=fact.handed_in)
        case InputSent() if workload.live_input:
            return replace(workload, live_input=workload.live_input.after(fact))
        case KillRequested() if workload.claimed:
            return replace(workload, kill_requested=True)
        case Completed() | Failed() | Killed() if fact.attempt == workload.attempt:
            status = _ENDS_AS[type(fact)]
            if status in TRANSITIONS[workload.status]:
                return _end(workload, event, status, fact)
    raise Refused(f"{fact.type} cannot happen to a workload that is {describe(workload)}")


KIND = Kind("workload", evolve)


def finish(workload: Workload, attempt: int, result: Result) -> Ending:
    """End the workload with an attempt's result. Once a kill has been requested, every ending is a kill."""
    workload.require_attempt(attempt)
    if workload.kill_requested:
        return Killed(attempt, replace(result, reason=None, error=""))
    if result.reason:
        return Failed(attempt, result)
    return Completed(attempt, result)


def _create(event: Event, fact: Submitted) -> Workload:
    return Workload(
        tenant=event.tenant,
        id=event.aggregate,
        runtime=fact.runtime,
        isolation=fact.isolation,
        limits=fact.limits,
        input_hash=fact.input_hash,
        labels=fact.labels,
        rerun_of=fact.rerun_of,
        trace=event.trace,
        created_at=event.time,
        environment=fact.environment,
        image=fact.image,
        key_id=fact.secrets.key_id if fact.secrets else None,
        held=fact.held,
        priority=fact.priority,
        not_before=fact.not_before,
        retry=fact.retry or Retry(),
        live_input=LiveInput() if fact.stdin_open else None,
        case_count=fact.case_count,
        checker=fact.checker,
    )


def _begin_attempt(workload: Workload, event: Event, fact: Started) -> Workload:
    return replace(
        workload,
        status="running",
        attempt=fact.attempt,
        claimed=True,
        node_id=fact.node_id,
        started_at=workload.started_at or event.time,
        lease=fact.lease,
        progress=None,
        handed_in=False,
    )


def _end(workload: Workload, event: Event, status: Status, ending: Ending) -> Workload:
    return replace(
        workload,
        status=status,
        claimed=False,
        finished_at=event.time,
        result=_with_earlier_output(workload, ending.result),
        lease=None if ending.result.reason == "lost" else workload.lease,
        handed_in=workload.handed_in or ending.handed_in,
    )


def _supplement(workload: Workload, fact: Supplemented) -> Workload:
    if workload.lease is None or workload.claimed or fact.attempt != workload.attempt:
        raise Refused(f"{fact.type} can follow only the end of a remote worker's attempt")
    if workload.finished:
        result = workload.result.joined_by(fact.result)
    else:
        result = _with_earlier_output(workload, Result(output_sequence=fact.result.output_sequence))
    return replace(workload, result=result, handed_in=workload.handed_in or fact.handed_in)


def _with_earlier_output(workload: Workload, result: Result) -> Result:
    """Return the result, with an `output_sequence` that also covers the output of the earlier attempts."""
    return replace(result, output_sequence=max(result.output_sequence, workload.result.output_sequence))


def describe(workload: Workload) -> str:
    """Return the status for an error message, where a pending workload is called held or queued."""
    if workload.status == "pending":
        return "held" if workload.held else "queued"
    return workload.status
