"""The workload: one program, run to its end, in one or more attempts.

A workload is `pending` until a node claims its first attempt. It then stays `running`, between attempts too, until it
is `completed`, `failed` or `killed`. Another attempt follows one that was lost with its node, or that failed under a
retry policy. A *held* workload is pending, but no node may claim it until a client starts it.
A final status never changes, but a remote worker may still add to the result for a while.

This module has the facts, then the state and `evolve`, and then the commands. A command is a function from the state to
the fact that it adds, or to None if there is nothing to add. Nothing here does I/O.
"""

from datetime import datetime, timedelta
from typing import Annotated, ClassVar, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan_events import backoff
from vulcan_events.aggregate import Kind, Refused
from vulcan_events.content import Blob, Count
from vulcan_events.envelope import Event, Fact, Instant, Token
from vulcan_events.live_input import InputSent, LiveInput
from vulcan_events.node import Needs, Venue, WorkKind
from vulcan_events.output import StreamName
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.verdicts import Judgement
from vulcan_events.work import DEFAULT_PRIORITY, Work

MAX_RERUNS_AFTER_LOSS = 3
_MAX_BACKOFF_S = 3600
_MAX_JITTER_FRACTION = 0.25
# These are small because the list of artifacts is part of one event.
MAX_ARTIFACTS = 200
MAX_ARTIFACT_PATH_BYTES = 255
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

Priority = Annotated[int, Meta(ge=0, le=10)]
LabelKey = Annotated[str, Meta(pattern=r"^[A-Za-z0-9][A-Za-z0-9_./-]{0,62}(?!\n)$")]
LabelValue = Annotated[str, Meta(max_length=256, pattern=r"^[^\x00-\x1f\x7f]*(?!\n)$")]
Labels = Annotated[dict[LabelKey, LabelValue], Meta(max_length=32)]


class Artifact(Struct, frozen=True):
    """A file that a program left for its client."""

    path: str
    blob: Blob


class Result(Struct, frozen=True, kw_only=True):
    """How an attempt ended."""

    # A failure's reason is exit, signal, timeout, oom, compile, lost or setup, and with cases it may be wrong_answer or
    # output_limit. Any other ending has None.
    reason: str | None = None
    error: str = ""
    exit_code: int | None = None
    signal: str | None = None
    duration_ms: Count | None = None
    cpu_ms: Count | None = None
    peak_mem_mb: Count | None = None
    limits_reached: tuple[str, ...] = ()
    artifacts: tuple[Artifact, ...] = ()
    # The sequence of the last chunk in the output stream. Later chunks are not part of the workload's output.
    output_sequence: Count = 0
    # A remote worker may hand in values, each as JSON, and the whole output of a stream if that differs from the lines
    # that it sent.
    variables: dict[str, str] = {}
    streams: dict[StreamName, Blob] = {}
    judgement: Judgement | None = None

    def joined_by(self, later: "Result") -> "Result":
        """Return this result with all that a later report of the same attempt has set, except for its `reason`."""
        return replace(
            self,
            error=later.error or self.error,
            exit_code=self.exit_code if later.exit_code is None else later.exit_code,
            duration_ms=self.duration_ms if later.duration_ms is None else later.duration_ms,
            peak_mem_mb=self.peak_mem_mb if later.peak_mem_mb is None else later.peak_mem_mb,
            limits_reached=tuple(sorted({*self.limits_reached, *later.limits_reached})),
            artifacts=later.artifacts or self.artifacts,
            output_sequence=max(self.output_sequence, later.output_sequence),
            variables=later.variables or self.variables,
            streams=self.streams | later.streams,
        )


class Lease(Struct, frozen=True, kw_only=True):
    """A remote worker's right to an attempt, until it expires."""

    actor: str
    # The hash of the token that renews the lease.
    sha256: str
    expires_at: Instant
    # A provisional result, which becomes final if the lease expires.
    result: Result | None = None


class Progress(Struct, frozen=True, kw_only=True):
    """How far a remote worker says that it has got with an attempt."""

    stage: str = "acknowledged"
    percentage: float | None = None
    message: str = ""


class Retry(Struct, frozen=True, kw_only=True):
    """The policy for running a workload again after an attempt has failed or been lost."""

    # Attempts that were lost do not count.
    max_attempts: Annotated[int, Meta(ge=1, le=100)] = 1
    backoff: Literal["fixed", "exponential"] = "exponential"
    delay_s: Annotated[float, Meta(ge=0, le=86400)] = 1.0
    on_lost: bool = True

    def pause_s(self, failures: int, jitter: float) -> float:
        """Return the pause after so many failures. `jitter` is from 0 to 1, and lengthens it by up to a quarter."""
        if self.backoff == "fixed":
            pause_s = self.delay_s
        else:
            pause_s = backoff.pause_s(failures - 1, self.delay_s, longest_s=max(self.delay_s, _MAX_BACKOFF_S))
        return pause_s * (1 + jitter * _MAX_JITTER_FRACTION)


class Submitted(Fact, frozen=True, kw_only=True, omit_defaults=True):
    """A workload was accepted. This is its first event, and has all that it takes to run it."""

    type: ClassVar[str] = "workload.submitted"
    runtime: Token
    # The isolation that the workload gets, and the one that the client asked for, which may be `auto`.
    isolation: Token
    requested_isolation: Token
    limits: Limits
    held: bool
    environment: Token | None = None
    # The reference is in the form that `image.canonical` gives.
    image: str | None = None
    input_hash: str = ""
    # Its stdin stays open after the program's `input`, for live input.
    stdin_open: bool = False
    # The cases themselves are in the program.
    case_count: Count = 0
    checker: Venue | None = None
    labels: Labels = {}
    priority: Priority = DEFAULT_PRIORITY
    not_before: Instant | None = None
    retry: Retry | None = None
    # A small program is in the event; a large one is a blob that holds the same JSON.
    program: Program | None = None
    program_blob: Blob | None = None
    secrets: Sealed | None = None
    # With an idempotency key, this tells a repeat of the request from another request under the same key.
    request_hash: str = ""
    rerun_of: str | None = None


class Queued(Fact, frozen=True):
    """A held workload was started, and now waits for a node."""

    type: ClassVar[str] = "workload.queued"


class Started(Fact, frozen=True, omit_defaults=True):
    """A node has claimed an attempt. Only a remote worker has a lease on it."""

    type: ClassVar[str] = "workload.started"
    attempt: int
    node_id: Token
    lease: Lease | None = None


class Renewed(Fact, frozen=True, omit_defaults=True):
    """A remote worker has extended its lease, or said how the job stands."""

    type: ClassVar[str] = "workload.renewed"
    attempt: int
    expires_at: Instant
    progress: Progress | None = None
    result: Result | None = None


class Lost(Fact, frozen=True):
    """An attempt ended without a result, and another will follow."""

    type: ClassVar[str] = "workload.lost"
    attempt: int
    error: str
    output_sequence: Count = 0


class Retrying(Fact, frozen=True, omit_defaults=True):
    """An attempt failed, and another will follow."""

    type: ClassVar[str] = "workload.retrying"
    attempt: int
    result: Result
    not_before: Instant
    # Here and in the facts below, this is true if the result is from a remote worker's completion. An attempt has one.
    handed_in: bool = False


class KillRequested(Fact, frozen=True):
    """A kill was asked for. The node is to stop the program and hand in its output before it counts as killed."""

    type: ClassVar[str] = "workload.kill_requested"


class Completed(Fact, frozen=True, omit_defaults=True):
    type: ClassVar[str] = "workload.completed"
    attempt: int
    result: Result
    handed_in: bool = False


class Failed(Fact, frozen=True, omit_defaults=True):
    type: ClassVar[str] = "workload.failed"
    attempt: int
    result: Result
    handed_in: bool = False


class Killed(Fact, frozen=True, omit_defaults=True):
    type: ClassVar[str] = "workload.killed"
    attempt: int
    result: Result
    handed_in: bool = False


class Supplemented(Fact, frozen=True, omit_defaults=True):
    """A remote worker has sent more of an attempt that had ended. What is set in `result` joins the earlier result."""

    type: ClassVar[str] = "workload.supplemented"
    since_format: ClassVar[int] = 2
    attempt: int
    result: Result
    handed_in: bool = False


Ending = Completed | Failed | Killed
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
    raise Refused(f"{fact.type} cannot happen to a workload that is {_describe(workload)}")


KIND = Kind("workload", evolve)


def start(workload: Workload) -> Queued:
    """Let a held workload queue for a node."""
    if workload.finished or not workload.held:
        raise Refused(f"only a held workload can be started, and this one is {_describe(workload)}")
    return Queued()


def report(workload: Workload, attempt: int, result: Result, now: datetime, jitter: float) -> Retrying | Ending:
    """End an attempt with its result. The workload ends too, unless it failed and its policy allows another attempt."""
    ending = finish(workload, attempt, result)
    failures = attempt - workload.losses
    # What does not compile now will not compile next time.
    may_succeed_later = isinstance(ending, Failed) and result.reason != "compile"
    if may_succeed_later and failures < workload.retry.max_attempts:
        pause = timedelta(seconds=workload.retry.pause_s(failures, jitter))
        return Retrying(attempt, result, not_before=now + pause)
    return ending


def finish(workload: Workload, attempt: int, result: Result) -> Ending:
    """End the workload with an attempt's result. Once a kill has been requested, every ending is a kill."""
    workload.require_attempt(attempt)
    if workload.kill_requested:
        return Killed(attempt, replace(result, reason=None, error=""))
    if result.reason:
        return Failed(attempt, result)
    return Completed(attempt, result)


def kill(workload: Workload) -> KillRequested | Killed | None:
    """Kill the workload at once if no node has it. Otherwise ask its node to, unless that has been asked already."""
    if not workload.claimed:
        return abandon(workload, output_sequence=0)
    if workload.kill_requested:
        return None
    return KillRequested()


def fail_waiting(workload: Workload, why: str) -> Failed | None:
    """Fail a workload that can never be run, unless it has started or ended meanwhile."""
    if not workload.ready:
        return None
    return Failed(workload.attempt, Result(reason="setup", error=why))


def abandon(workload: Workload, output_sequence: int) -> Killed:
    """Kill the workload without waiting for a node to hand in its result."""
    return Killed(workload.attempt, Result(output_sequence=output_sequence))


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


def _describe(workload: Workload) -> str:
    """Return the status for an error message, where a pending workload is called held or queued."""
    if workload.status == "pending":
        return "held" if workload.held else "queued"
    return workload.status
