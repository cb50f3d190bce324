"""What can happen to a workload, and the values that those facts hold."""

from typing import Annotated, ClassVar, Literal

from msgspec import Meta, Struct
from msgspec.structs import replace

from vulcan_events import backoff
from vulcan_events.content import Blob, Count
from vulcan_events.envelope import Fact, Instant, Token
from vulcan_events.node import Venue
from vulcan_events.output import StreamName
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.verdicts import Judgement
from vulcan_events.work import DEFAULT_PRIORITY

_MAX_BACKOFF_S = 3600
_MAX_JITTER_FRACTION = 0.25
# These are small because the list of artifacts is part of one event.
MAX_ARTIFACTS = 200
MAX_ARTIFACT_PATH_BYTES = 255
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
