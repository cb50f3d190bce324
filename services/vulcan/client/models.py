"""The values that the SDK returns. A field that a later server adds is ignored."""

from datetime import datetime
from typing import Any, Literal, NamedTuple

from msgspec import Struct


class CaseResult(Struct, frozen=True, kw_only=True):
    """How one of a workload's cases went. A case that did not run has None for its figures.

    Attributes:
        verdict: `accepted`, `wrong_answer`, `time_limit`, `memory_limit`, `output_limit`, `runtime_error`,
            `compile_error` or `skipped`.
        message: Why, for people: the first difference, the checker's words or the limit that was passed.
        stdout: The start of its output, with invalid UTF-8 replaced. So is `stderr`. All of stdout was compared.
        truncated: Whether either stream had more than was kept.
    """

    name: str
    verdict: str
    message: str
    exit_code: int | None
    signal: str | None
    cpu_ms: int | None
    duration_ms: int | None
    peak_mem_mb: int | None
    stdout: str
    stderr: str
    truncated: bool


class Upload(Struct, frozen=True):
    """A file on the server, for the cases of any number of workloads. Its id is the hex SHA-256 of its content."""

    upload_id: str
    size: int


class Workload(Struct, frozen=True, kw_only=True):
    """One run of a program, as it stood when the server answered. A field is None until its value is known.

    Attributes:
        status: `pending`, then `running`, then `completed`, `failed` or `killed`.
        exit_code: The program's exit code. If a signal ended it, `signal` has a name such as `SIGSEGV` instead.
        stdout: The latest attempt's output so far, with invalid UTF-8 replaced. So is `stderr`. In a list, both are
            empty, and so is `output`.
        reason: Why it failed, as a word such as `exit`, `compile`, `timeout` or `oom`. `error` says it for people.
        output: The exact bytes of stdout.
        truncated: Whether a stream passed the server's limit on output.
        output_expired: Whether the server no longer retains its output.
        limits_reached: The limits that it ran into, such as `time` and `memory`.
        isolation: The isolation that it got.
        attempt: The number of its latest attempt, from 1.
        progress: What a remote worker has reported, as are `variables`.
        rerun_of: The id of the workload that it repeats.
        input_hash: The hex SHA-256 of its `input`, or "" if that is empty.
        stdin: `open` while `Client.send_input` can add to it, and otherwise `closed`.
        live_input_bytes: How much `Client.send_input` has added.
        mem_limit: Its memory limit, in MB.
        waiting_for: Why it is not running now, while it has not finished.
        cpu_time_ms: Its limit on CPU time, if it has one.
        case_count: How many cases it has. With any, `stdout` has a line of progress for each, and `stderr` the
            compiler's errors.
        verdict: That of its first case which was not accepted, or else `accepted`.
        cases: How each case went, once it has finished. In a list, this is None.
    """

    id: str
    status: str
    exit_code: int | None
    stdout: str
    stderr: str
    reason: str | None
    error: str
    output: bytes
    truncated: bool
    output_expired: bool
    signal: str | None
    limits_reached: list[str]
    runtime: str
    isolation: str
    environment: str | None
    image: str | None
    labels: dict[str, str]
    tenant: str
    node_id: str
    attempt: int
    priority: int
    retry: dict[str, Any]
    queue: str
    progress: dict[str, Any] | None
    variables: dict[str, Any]
    rerun_of: str | None
    input_hash: str
    cpu_limit: int
    mem_limit: int
    timeout_s: int
    cpu_ms: int | None
    peak_mem_mb: int | None
    duration_ms: int | None
    created_at: datetime
    not_before: datetime | None
    started_at: datetime | None
    finished_at: datetime | None
    waiting_for: str | None = None
    stdin: str = "closed"
    live_input_bytes: int = 0
    cpu_time_ms: int | None = None
    case_count: int = 0
    verdict: str | None = None
    cases_passed: int | None = None
    cases: list[CaseResult] | None = None

    @property
    def ok(self) -> bool:
        """Whether the program has ended with exit code 0, or with cases whether all were accepted."""
        return self.status == "completed"

    @property
    def finished(self) -> bool:
        """Whether the workload has ended, in any way."""
        return self.finished_at is not None


class Output(NamedTuple):
    """A piece of a program's output, with the stream that it was written to. It need not be a whole line."""

    stream: Literal["stdout", "stderr"]
    data: bytes


class Artifact(Struct, frozen=True):
    """A file that a workload left under /workspace/out. Its `path` is relative to that, and its `size` in bytes."""

    path: str
    size: int
    sha256: str


class Event(Struct, frozen=True, kw_only=True):
    """A fact in the server's log.

    Attributes:
        sequence: Its place in the log, which `Client.events` takes as `start`.
        type: What happened, such as `workload.completed`.
        version: The version of the format of `data`.
        kind: The kind of thing that it happened to, such as `workload`.
        aggregate: The id of that thing.
        actor: Who caused it.
    """

    sequence: int
    id: str
    type: str
    version: int
    time: datetime
    tenant: str
    kind: str
    aggregate: str
    actor: str
    command_id: str
    trace: dict[str, Any] | None = None
    data: dict[str, Any]


class Stats(Struct, frozen=True):
    """The counts of a tenant's workloads, and their mean run time."""

    total: int
    by_status: dict[str, int]
    by_isolation: dict[str, int]
    avg_duration_ms: float


class SandboxInfo(Struct, frozen=True, kw_only=True):
    """The description of a sandbox.

    Attributes:
        status: `running`, `lost`, `expired` or `destroyed`.
        virtualization: The isolation that it got.
        expires_at: When its lease ends, unless that is extended.
    """

    sandbox_id: str
    status: str
    reason: str | None = None
    virtualization: str
    image: str
    cpu: int
    memory_mib: int
    disk_mib: int
    hardware_sku: str
    worker_id: str
    created_at: datetime
    expires_at: datetime
    ended_at: datetime | None = None


class Exec(Struct, frozen=True, kw_only=True):
    """A command or a program that was started in a sandbox.

    Attributes:
        status: `running` until it has ended.
        truncated: Whether its output passed the server's limit.
        reason: Why it was cut short, as a word such as `timeout`. `message` says it for people.
    """

    exec_id: str
    status: str
    exit_code: int | None
    stdout: str
    stderr: str
    truncated: bool
    reason: str | None
    message: str
    duration_ms: int

    @property
    def ok(self) -> bool:
        """Whether it has ended with exit code 0."""
        return self.exit_code == 0


class FileEntry(Struct, frozen=True, kw_only=True):
    """An entry in a sandbox's file system. Its `path` is absolute, and its `type` is a word such as `directory`."""

    path: str
    type: str
    size: int
    modified_at: datetime


class Service(Struct, frozen=True, kw_only=True):
    """A program that the server keeps running.

    Attributes:
        format: The kind of its code, such as `python_source` or `wasm`.
        version: The number of its deployment, from 1. Each replacement adds one.
        waiting_for: Why no instance runs, while one is to follow.
    """

    service_id: str
    status: str
    alive: bool
    format: str
    isolation: str
    version: int
    port: int | None
    node_id: str | None
    restarts: int
    created_at: datetime
    updated_at: datetime
    started_at: datetime | None
    crashed_at: datetime | None
    crash_reason: str | None
    error: str
    exit_code: int | None
    metadata: dict[str, Any]
    waiting_for: str | None = None


class ServiceEvent(Struct, frozen=True):
    """Something that happened to a service. `Client.services.events` takes its `id` as `since_id`."""

    id: int
    event_type: str
    timestamp: datetime
    service_id: str
    payload: dict[str, Any]


class Job(Struct, frozen=True, kw_only=True):
    """One job of a workflow.

    Attributes:
        depends_on: The ids of the jobs that come before it.
        workload_id: The workload that runs it, once there is one. That has its output.
    """

    id: int
    name: str
    status: str
    attempt: int
    depends_on: list[int]
    workload_id: str | None
    error: str


class Workflow(Struct, frozen=True, kw_only=True):
    """A graph of jobs. In a list, it has only the fields up to `running`.

    Attributes:
        running: Whether Vulcan is running its jobs now.
        total: The number of its jobs, which `by_status` breaks down.
        files: The names of the files that `Client.workflows.file` can return.
        inputs: Those of `files` that came with the definition, and that no job has written.
    """

    id: int
    name: str
    description: str | None
    user: str
    created_at: datetime
    running: bool
    status: str = ""
    total: int = 0
    by_status: dict[str, int] = {}
    jobs: list[Job] = []
    files: list[str] = []
    inputs: list[str] = []

    @property
    def ok(self) -> bool:
        """Whether the workflow has completed."""
        return self.status == "completed"
