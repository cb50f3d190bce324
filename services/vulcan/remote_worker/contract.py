"""A remote job as the API hands it out, and what the code that runs one is given and gives back."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import httpx
from msgspec import Struct

from vulcan.buffering.spool import Payload
from vulcan_events.output import StreamName
from vulcan_events.workload import Result

OnOutput = Callable[[StreamName, bytes], None]


class _Camel(Struct, rename="camel", frozen=True):
    """The base of the API's objects, whose fields are in camel case."""


class ServerDetails(_Camel, frozen=True):
    """An SSH server, and the key to log in with."""

    host: str
    port: int
    username: str
    private_key: bytes
    passphrase: str | None = None


class Target(_Camel, frozen=True):
    """Where a script runs: on an SSH server, or without one in a machine of the remote worker's own."""

    server_details: ServerDetails | None = None


class Script(_Camel, frozen=True):
    # This is the name of a runtime.
    type: str
    content: str
    working_directory: str = ""


class Http(_Camel, frozen=True):
    method: str
    url: str
    headers: dict[str, str] = {}
    # A string is sent as it is, and any other value as JSON.
    body: Any = None


class Workflow(_Camel, frozen=True):
    id: int


class Resources(_Camel, frozen=True):
    """A script's limits. The memory and the disk are in bytes."""

    cpu_limit: float
    memory_limit: int
    disk_limit: int


class Execution(_Camel, frozen=True):
    """What a remote job is to do. It has one of `script`, `http` and `workflow`."""

    target: Target
    environment: dict[str, str]
    # This is in seconds.
    timeout: int
    resources: Resources
    # These variables of the environment are secrets, whose values must be masked in the output.
    secret_names: list[str] = []
    script: Script | None = None
    http: Http | None = None
    workflow: Workflow | None = None


class RemoteJob(_Camel, frozen=True):
    id: str
    attempts: int
    execution: Execution


@dataclass(frozen=True)
class Run:
    """One run of a remote job: what to do, where its output goes, and its way to the API."""

    execution: Execution
    on_output: OnOutput
    # This calls the API with a method, a path below the remote job's own, and a body. It adds the lease's token.
    call: Callable[[str, str, object], Awaitable[Any]]


@dataclass(frozen=True)
class Outcome:
    """How a run ended, and what it left."""

    result: Result
    # The artifacts, by their paths.
    files: Mapping[str, Payload] = field(default_factory=dict)
    variables: Mapping[str, object] = field(default_factory=dict)
    # Whether a failure is worth another attempt.
    retryable: bool = True

    @property
    def status(self) -> str:
        """The API's word for this outcome."""
        return "failed" if self.result.reason else "completed"


class Refusal(Exception):
    """The reason why this remote worker will not or cannot run a remote job. Trying again would not help."""


def cause_of(error: Exception) -> str:
    """Return what went wrong. A broken connection often has no message, so its class's name stands in for one."""
    if isinstance(error, TimeoutError | httpx.TimeoutException):
        return "it timed out"
    return str(error) or type(error).__name__


def setup_failure(error: str, *, retryable: bool = True) -> Outcome:
    """Return the outcome of a run that failed through no fault of its program."""
    return Outcome(Result(reason="setup", error=error), retryable=retryable)
