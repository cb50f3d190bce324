"""What the SDK returns. A field that a later server adds is passed over."""

from datetime import datetime
from typing import Any, Literal, NamedTuple

from msgspec import Struct


class Workload(Struct, frozen=True, kw_only=True):
    """In a list, it has no output."""

    id: str
    status: str
    exit_code: int | None
    stdout: str
    stderr: str
    reason: str | None
    error: str
    # The exact bytes of stdout.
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
    # Why it is not running now, while it has not finished.
    waiting_for: str | None = None

    @property
    def ok(self) -> bool:
        return self.status == "completed"

    @property
    def finished(self) -> bool:
        return self.finished_at is not None


class Output(NamedTuple):
    stream: Literal["stdout", "stderr"]
    data: bytes


class Artifact(Struct, frozen=True):
    path: str
    size: int
    sha256: str


class Event(Struct, frozen=True, kw_only=True):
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
    total: int
    by_status: dict[str, int]
    by_isolation: dict[str, int]
    avg_duration_ms: float


class SandboxInfo(Struct, frozen=True, kw_only=True):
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
        return self.exit_code == 0


class FileEntry(Struct, frozen=True, kw_only=True):
    path: str
    type: str
    size: int
    modified_at: datetime


class Service(Struct, frozen=True, kw_only=True):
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
    # Why no instance runs, while one is to follow.
    waiting_for: str | None = None


class ServiceEvent(Struct, frozen=True):
    id: int
    event_type: str
    timestamp: datetime
    service_id: str
    payload: dict[str, Any]


class Job(Struct, frozen=True, kw_only=True):
    id: int
    name: str
    status: str
    attempt: int
    depends_on: list[int]
    workload_id: str | None
    error: str


class Workflow(Struct, frozen=True, kw_only=True):
    """In a list, it has only the fields up to `running`."""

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

    @property
    def ok(self) -> bool:
        return self.status == "completed"
