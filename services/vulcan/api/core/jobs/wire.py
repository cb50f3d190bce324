"""What a worker reports of a remote job: its progress, its status, its lines and its completion.

The core reads these as they were decoded, since a copy into types of its own would double the cost of a batch of
100,000 lines. The messages that carry them belong to the face. A field that is not named here is ignored, as the
contract may grow.
"""

from typing import Annotated, Literal

from msgspec import Meta, Raw, Struct, field

from vulcan_events.numbered_lines import MAX_LINE_NUMBER
from vulcan_events.output import StreamName

Amount = Annotated[float, Meta(ge=0, le=2**44)]
ExitCode = Annotated[int, Meta(ge=-(2**31), le=2**32)]
Stage = Literal["acknowledged", "preparing", "running", "completed", "failed", "timeout", "cancelled"]


class Camel(Struct, rename="camel", kw_only=True):
    """The base of the remote workers' messages, whose fields are in camel case."""


class JobProgress(Camel):
    percentage: Annotated[float, Meta(ge=0, le=100)] | None = None
    message: str = ""


class ResourceUsage(Camel):
    # This is in bytes.
    peak_memory: Amount | None = None


class ExecutionMetrics(Camel):
    # This is in milliseconds.
    duration: Amount | None = None
    resource_usage: ResourceUsage | None = None


class ErrorDetails(Camel):
    type: str = ""
    message: str = ""
    retryable: bool = True


class StatusDetails(Camel):
    message: str = ""
    exit_code: ExitCode | None = None
    error: ErrorDetails | str | None = None
    metrics: ExecutionMetrics | None = None


class StatusUpdate(Camel):
    status: Stage
    details: StatusDetails | str | None = None


def error_details(given: ErrorDetails | str) -> ErrorDetails:
    """Return an error in full, for which a worker may have sent only its message."""
    return ErrorDetails(message=given) if isinstance(given, str) else given


def status_details(given: StatusDetails | str | None) -> StatusDetails:
    """Return a status's details in full, for which a worker may have sent only a message, or nothing."""
    return given if isinstance(given, StatusDetails) else StatusDetails(message=given or "")


class JobOutput(Camel):
    stdout: str = ""
    stderr: str = ""
    encoding: Literal["utf8", "base64"] | None = None
    truncated: bool = False


class FileArtifact(Camel):
    name: str = ""
    path: str = ""
    size: Annotated[int, Meta(ge=0, le=2**44)] | None = None
    # This is base64, which need not be padded.
    content: str | None = None


class JobArtifacts(Camel):
    variables: dict[str, Raw] | None = None
    files: list[FileArtifact] | None = None


class Completion(Camel):
    status: Literal["completed", "failed"]
    exit_code: ExitCode | None
    output: JobOutput = field(default_factory=JobOutput)
    artifacts: JobArtifacts | None = None
    metrics: ExecutionMetrics | None = None
    error: ErrorDetails | str | None = None


# A batch may have very many, which the garbage collector need not look at.
class LogEntry(Camel, gc=False):
    sequence: Annotated[int, Meta(ge=0, le=MAX_LINE_NUMBER)]
    line: str
    stream: StreamName = "stdout"
    # This is true if the line goes on in the next entry, or if the output ends without a line break.
    partial: bool = False
