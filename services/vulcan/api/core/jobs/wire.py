"""What workers send. A field that is not named here is ignored, as the contract may grow."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Raw, Struct, field

from vulcan_events.output import StreamName

WorkerName = Annotated[str, Meta(min_length=1, max_length=128)]
Amount = Annotated[float, Meta(ge=0, le=2**44)]
ExitCode = Annotated[int, Meta(ge=-(2**31), le=2**32)]
Stage = Literal["acknowledged", "preparing", "running", "completed", "failed", "timeout", "cancelled"]


class Camel(Struct, rename="camel", kw_only=True):
    pass


class Acknowledgement(Camel):
    orchestrator_id: WorkerName


class JobProgress(Camel):
    percentage: Annotated[float, Meta(ge=0, le=100)] | None = None
    message: str = ""


class Renewal(Camel):
    renewal_token: Annotated[str, Meta(min_length=1)]
    extension_seconds: Annotated[float, Meta(gt=0, le=86400)]
    progress: JobProgress | None = None


class ResourceUsage(Camel):
    peak_memory: Amount | None = None


class ExecutionMetrics(Camel):
    duration: Amount | None = None
    resource_usage: ResourceUsage | None = None


class ErrorDetails(Camel):
    type: str = ""
    message: str = ""
    retryable: bool = True


class StatusDetails(Camel):
    message: str = ""
    exit_code: ExitCode | None = None
    error: ErrorDetails | None = None
    metrics: ExecutionMetrics | None = None


class StatusUpdate(Camel):
    status: Stage
    details: StatusDetails | None = None


class JobOutput(Camel):
    stdout: str = ""
    stderr: str = ""
    encoding: Literal["utf8", "base64"] | None = None
    truncated: bool = False


class FileArtifact(Camel):
    name: str = ""
    path: str = ""
    size: Annotated[int, Meta(ge=0, le=2**44)] | None = None
    content: bytes | None = None


class JobArtifacts(Camel):
    variables: dict[str, Raw] | None = None
    files: list[FileArtifact] | None = None


class Completion(Camel):
    status: Literal["completed", "failed"]
    exit_code: ExitCode | None
    output: JobOutput = field(default_factory=JobOutput)
    artifacts: JobArtifacts | None = None
    metrics: ExecutionMetrics | None = None
    error: ErrorDetails | None = None


# A batch may have very many, which the garbage collector need not look at.
class LogEntry(Camel, gc=False):
    sequence: Annotated[int, Meta(ge=0, le=2**53)]
    line: str
    stream: StreamName = "stdout"
    # The line goes on in the next entry, or the output ends without a line break.
    partial: bool = False


class BatchMetadata(Camel):
    orchestrator_id: WorkerName | None = None
    is_complete: bool = False


class LogBatch(Camel):
    entries: list[LogEntry]
    metadata: BatchMetadata = field(default_factory=BatchMetadata)


class HealthReport(Camel):
    orchestrator_id: WorkerName
    status: Literal["healthy", "degraded", "unhealthy"]
    version: Annotated[str, Meta(max_length=128)] = ""
    uptime: Annotated[float, Meta(ge=0, le=10**9)] = 0
    components: dict[str, Any] = {}
    metrics: dict[str, Any] = {}
