"""The options of a workload and of a service, and the body of the request that they make."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal, TypedDict

# The SDK takes these as options of their own, and the API takes them inside `resources`.
_RESOURCES = ("cpus", "mem_mb", "timeout_s", "cpu_time_ms", "disk_mb")


# A case is a dictionary, or a pair of its input and its expected output. `Client.judge` describes it.
Case = Mapping[str, Any] | tuple[Any, Any]


class ProgramOptions(TypedDict, total=False):
    """The options that workloads and services share. `Client.run` describes each one."""

    entry: str | None
    isolation: str | None
    args: Sequence[str]
    env: Mapping[str, str]
    secrets: Mapping[str, str]
    files: Mapping[str, str | bytes]
    executables: Sequence[str]
    environment: str | None
    image: str | None
    command: str | Sequence[str]
    cpus: float | None
    mem_mb: int | None


class JudgeOptions(ProgramOptions, total=False):
    """The options of a workload that has cases. `Client.run` and `Client.judge` describe each one."""

    timeout_s: int | None
    cpu_time_ms: int | None
    compiler_args: Sequence[str]
    compare: Literal["lines", "tokens", "exact"] | Mapping[str, Any] | None
    stop_at_failure: bool
    labels: Mapping[str, str]
    priority: int
    not_before: datetime
    retry: Mapping[str, Any]


class WorkloadOptions(JudgeOptions, total=False):
    """The options of any workload. `Client.run` describes each one."""

    input: Any
    stdin: Literal["open", "closed"] | None
    cases: Iterable[Case] | None
    # These are for remote workers.
    queue: str
    http: Mapping[str, Any]
    target: Mapping[str, Any]
    workflow: int
    working_directory: str
    disk_mb: int


def request_body(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Return the API's request for a method's arguments, leaving out those that are None.

    A WebAssembly module in `code` stays as bytes, which the JSON encoder writes as base64.
    """
    body = {name: value for name, value in arguments.items() if value is not None}
    resources = {name: body.pop(name) for name in _RESOURCES if name in body}
    if resources:
        body["resources"] = {**body.get("resources", {}), **resources}
    if "files" in body:
        body["files"] = {path: encode_content(content) for path, content in body["files"].items()}
    if isinstance(body.get("compare"), Mapping) and "checker" in body["compare"]:
        body["compare"] = {**body["compare"], "checker": request_body(body["compare"]["checker"])}
    if isinstance(body.get("input"), bytes):
        raise TypeError("input must be text or a JSON value; send bytes in `files`")
    return body


def encode_content(content: object) -> object:
    """Return a file's content as the API takes it: bytes as `{"base64": ...}`, and text as it is."""
    if isinstance(content, bytes):
        return {"base64": base64.b64encode(content).decode()}
    return content
