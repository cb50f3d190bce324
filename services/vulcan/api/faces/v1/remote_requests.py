"""The fields of a workload that only a remote worker can run."""

import base64
import re
from contextlib import suppress
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct, field
from msgspec.structs import replace

from vulcan.api.core import programs
from vulcan.api.http.errors import BadRequest
from vulcan.catalog import routing
from vulcan_events import remote
from vulcan_events.program import HttpCall, Program, Server

Text = Annotated[str, Meta(min_length=1, max_length=255, pattern=r"^[^\x00-\x1f]*(?!\n)$")]
_URL = re.compile(r"https?://[^\s/?#]\S*", re.IGNORECASE)
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
_MAX_HEAD_CHARACTERS = 128 << 10
_NULL = Raw(b"null")


class HttpRequestSpec(Struct, forbid_unknown_fields=True):
    url: str
    method: Annotated[str, Meta(pattern=r"^[A-Za-z]{1,20}(?!\n)$")] = "GET"
    headers: dict[str, str] = {}
    body: Raw = field(default_factory=lambda: _NULL)


class ServerDetails(Struct, forbid_unknown_fields=True, rename="camel"):
    host: Text
    username: Text
    private_key: Annotated[str, Meta(max_length=32768)]
    port: Annotated[int, Meta(ge=1, le=65535)] = 22
    passphrase: Annotated[str, Meta(max_length=1024)] | None = None
    id: Text | None = None
    name: Text | None = None


class Target(Struct, forbid_unknown_fields=True, rename="camel"):
    type: Literal["local", "server"] = "server"
    server_id: Text | None = None
    server_details: ServerDetails | None = None


class RemoteRequest(programs.ProgramRequest, kw_only=True):
    queue: Literal["local", "remote"] | None = None
    http: HttpRequestSpec | None = None
    target: Target | None = None
    workflow: Annotated[int, Meta(ge=1, le=2**63 - 1)] | None = None
    working_directory: Text | None = None


def require_local(request: RemoteRequest, runtime: str) -> None:
    given = [name for name in ("http", "target", "workflow", "working_directory") if getattr(request, name)]
    if given or runtime.strip().lower() in ("http", "workflow"):
        raise BadRequest(f'{given[0] if given else f"the runtime {runtime}"} needs "queue": "remote"')


def job(request: RemoteRequest, runtime: str, *, has_input: bool) -> tuple[str, Program, dict[str, str]]:
    """The runtime, the program, and the secrets with an SSH key among them."""
    runtime = routing.runtime_name(runtime, remote.JOB_TYPES)
    job_type, target = remote.JOB_TYPES[runtime], request.target or Target("local")
    # A worker that keeps to the contract would silently ignore these.
    unsent = [name for name in ("args", "files", "environment", "image", "command") if getattr(request, name)] + [
        "input"
    ] * has_input
    problems = {
        f"a remote job cannot have {', '.join(unsent)}": unsent,
        "a remote job's isolation is its worker's choice": (request.isolation or routing.AUTO).lower() != routing.AUTO,
        "the runtime http, and no other, takes `http`": (job_type == "http") != bool(request.http),
        "the runtime workflow, and no other, takes `workflow`": (job_type == "workflow") != bool(request.workflow),
        "only a script has code or a target": job_type != "script" and (request.code or target.type == "server"),
        "a target of the type server, and no other, takes serverDetails": (target.type == "server")
        != bool(target.server_details),
    }
    if problem := next((text for text, found in problems.items() if found), None):
        raise BadRequest(problem)
    program, secrets = programs.program(request, runtime), dict(request.secrets or {})
    program = replace(
        program,
        http=_call(request.http) if request.http else None,
        workflow=request.workflow,
        cwd=request.working_directory or "",
    )
    if details := target.server_details:
        server = Server(
            details.id or target.server_id or details.host,
            details.name or details.host,
            details.host,
            details.port,
            details.username,
        )
        program = replace(program, server=server)
        secrets |= {remote.PRIVATE_KEY: _private_key(details.private_key)} | (
            {remote.PASSPHRASE: details.passphrase} if details.passphrase else {}
        )
    return runtime, program, secrets


def _call(spec: HttpRequestSpec) -> HttpCall:
    if len(spec.url) + sum(map(len, spec.headers)) + sum(map(len, spec.headers.values())) > _MAX_HEAD_CHARACTERS:
        raise BadRequest(f"http.url and http.headers together exceed {_MAX_HEAD_CHARACTERS} characters")
    if not _URL.fullmatch(spec.url):
        raise BadRequest("http.url must be an http:// or https:// URL")
    for name, value in spec.headers.items():
        if not _HEADER_NAME.fullmatch(name) or re.search(r"[\x00-\x08\x0a-\x1f]", value):
            raise BadRequest(f"http.headers: {name[:80]!r} is not a header's name with a value of one line")
    body = msgspec.json.format(spec.body, indent=-1).decode()
    return HttpCall(spec.method.upper(), spec.url, spec.headers, "" if body == "null" else body)


def _private_key(given: str) -> str:
    with suppress(ValueError):
        return given if "-----BEGIN" in given else base64.b64decode("".join(given.split()), validate=True).decode()
    raise BadRequest("target.serverDetails.privateKey must be a key file's text, as it is or in base64")
