"""The options of a workload and of a service, and the request that they make."""

import base64
from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, TypedDict


class ProgramOptions(TypedDict, total=False):
    isolation: str | None
    args: Sequence[str]
    env: Mapping[str, str]
    secrets: Mapping[str, str]
    files: Mapping[str, str | bytes]
    environment: str | None
    image: str | None
    command: str | Sequence[str]
    cpus: int | None
    mem_mb: int | None


class WorkloadOptions(ProgramOptions, total=False):
    input: Any
    timeout_s: int | None
    labels: Mapping[str, str]
    priority: int
    not_before: datetime
    retry: Mapping[str, Any]
    # These are for remote workers.
    queue: str
    http: Mapping[str, Any]
    target: Mapping[str, Any]
    workflow: int
    working_directory: str


def to_request(fields: Mapping[str, Any]) -> dict[str, Any]:
    """Bytes as `code`, a WebAssembly module, are encoded as base64 like any others."""
    request = {name: value for name, value in fields.items() if value is not None}
    if limits := {name: request.pop(name) for name in ("cpus", "mem_mb", "timeout_s") if name in request}:
        request["resources"] = {**request.get("resources", {}), **limits}
    if "files" in request:
        request["files"] = {path: content_of(content) for path, content in request["files"].items()}
    if isinstance(request.get("input"), bytes):
        raise TypeError("input must be text or a JSON value; send bytes in `files`")
    return request


def content_of(content: object) -> object:
    return {"base64": base64.b64encode(content).decode()} if isinstance(content, bytes) else content
