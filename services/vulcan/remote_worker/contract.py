"""A job as the API hands it out, and its outcome as the agent's runners give it."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct

from vulcan.buffering.spool import Payload
from vulcan_events.output import StreamName
from vulcan_events.workload import Result


class _Camel(Struct, rename="camel", frozen=True):
    pass


class ServerDetails(_Camel, frozen=True):
    host: str
    port: int
    username: str
    private_key: bytes
    passphrase: str | None = None


class Target(_Camel, frozen=True):
    server_details: ServerDetails | None = None


class Script(_Camel, frozen=True):
    type: str
    content: str
    working_directory: str = ""


class Http(_Camel, frozen=True):
    method: str
    url: str
    headers: dict[str, str] = {}
    body: Any = None


class Workflow(_Camel, frozen=True):
    id: int


class Resources(_Camel, frozen=True):
    cpu_limit: float
    memory_limit: int
    disk_limit: int


class Execution(_Camel, frozen=True):
    target: Target
    environment: dict[str, str]
    timeout: int
    resources: Resources
    secret_names: list[str] = []
    script: Script | None = None
    http: Http | None = None
    workflow: Workflow | None = None


class Job(_Camel, frozen=True):
    id: str
    attempts: int
    execution: Execution


@dataclass(frozen=True)
class Run:
    job_id: str
    execution: Execution
    on_output: Callable[[StreamName, bytes], None]
    # Calls the API below this job's own path, with its lease.
    call: Callable[[str, str, object], Awaitable[Any]]


@dataclass(frozen=True)
class Outcome:
    result: Result
    files: Mapping[str, Payload] = field(default_factory=dict)
    variables: Mapping[str, object] = field(default_factory=dict)
    retryable: bool = True


class Refusal(Exception):
    """This agent will not or cannot run the job, and trying again would not help."""
