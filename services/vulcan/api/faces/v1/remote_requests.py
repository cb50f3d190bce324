"""The fields of a workload that only a remote worker can run."""

import base64
import re
from typing import Annotated, Literal, NamedTuple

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
# A header's value may have a tab, and no other control character.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x08\x0a-\x1f]")
_MAX_HEAD_CHARACTERS = 128 << 10
_REMOTE_ONLY_FIELDS = ("http", "target", "workflow", "working_directory")
_REMOTE_ONLY_RUNTIMES = ("http", "workflow")
# A worker that keeps to the contract would silently ignore these, as it would `input`.
_LOCAL_ONLY_FIELDS = ("entry", "args", "files", "executables", "environment", "image", "command")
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


class RemoteJob(NamedTuple):
    runtime: str
    program: Program
    # An SSH key and its passphrase are among these.
    secrets: dict[str, str]


def require_local(request: RemoteRequest, runtime: str) -> None:
    """Refuse a request for the local queue that only a remote worker could run."""
    for name in _REMOTE_ONLY_FIELDS:
        if getattr(request, name):
            raise BadRequest(f'{name} needs "queue": "remote"')
    if runtime.strip().lower() in _REMOTE_ONLY_RUNTIMES:
        raise BadRequest(f'the runtime {runtime} needs "queue": "remote"')


def to_job(request: RemoteRequest, runtime: str, *, has_input: bool) -> RemoteJob:
    """Return the remote job that a request stands for, or refuse it."""
    runtime = routing.runtime_name(runtime, remote.JOB_TYPES)
    target = request.target or Target("local")
    _refuse_local_fields(request, has_input=has_input)
    _check_fields_of_type(request, remote.JOB_TYPES[runtime], target)
    program = replace(
        programs.program(request, runtime),
        http=_http_call(request.http) if request.http else None,
        workflow=request.workflow,
        cwd=request.working_directory or "",
    )
    secrets = dict(request.secrets or {})
    if details := target.server_details:
        program = replace(program, server=_server(details, target.server_id))
        secrets[remote.PRIVATE_KEY] = _private_key(details.private_key)
        if details.passphrase:
            secrets[remote.PASSPHRASE] = details.passphrase
    return RemoteJob(runtime, program, secrets)


def _refuse_local_fields(request: RemoteRequest, *, has_input: bool) -> None:
    given = [name for name in _LOCAL_ONLY_FIELDS if getattr(request, name)]
    if has_input:
        given.append("input")
    if given:
        raise BadRequest(f"a remote job cannot have {', '.join(given)}")
    if request.isolation and request.isolation.lower() != routing.AUTO:
        raise BadRequest("a remote job's isolation is its worker's choice")


def _check_fields_of_type(request: RemoteRequest, job_type: remote.JobType, target: Target) -> None:
    is_on_server = target.type == "server"
    if (job_type == "http") != bool(request.http):
        raise BadRequest("the runtime http, and no other, takes `http`")
    if (job_type == "workflow") != bool(request.workflow):
        raise BadRequest("the runtime workflow, and no other, takes `workflow`")
    if job_type != "script" and (request.code or is_on_server):
        raise BadRequest("only a script has code or a target")
    if is_on_server != bool(target.server_details):
        raise BadRequest("a target of the type server, and no other, takes serverDetails")


def _http_call(spec: HttpRequestSpec) -> HttpCall:
    header_characters = sum(len(name) + len(value) for name, value in spec.headers.items())
    if len(spec.url) + header_characters > _MAX_HEAD_CHARACTERS:
        raise BadRequest(f"http.url and http.headers together exceed {_MAX_HEAD_CHARACTERS} characters")
    if not _URL.fullmatch(spec.url):
        raise BadRequest("http.url must be an http:// or https:// URL")
    for name, value in spec.headers.items():
        if not _HEADER_NAME.fullmatch(name) or _CONTROL_CHARACTER.search(value):
            raise BadRequest(f"http.headers: {name[:80]!r} is not a header's name with a value of one line")
    compact_body = msgspec.json.format(spec.body, indent=-1).decode()
    return HttpCall(spec.method.upper(), spec.url, spec.headers, "" if compact_body == "null" else compact_body)


def _server(details: ServerDetails, server_id: str | None) -> Server:
    """Return the SSH server. Its host stands in for an id or a name that was not given."""
    given_id = details.id or server_id
    return Server(
        id=given_id or details.host,
        name=details.name or details.host,
        host=details.host,
        port=details.port,
        username=details.username,
    )


def _private_key(given: str) -> str:
    """Return the text of a key file, which may have been given in base64."""
    if "-----BEGIN" in given:
        return given
    try:
        return base64.b64decode("".join(given.split()), validate=True).decode()
    except ValueError:
        raise BadRequest("target.serverDetails.privateKey must be a key file's text, as it is or in base64") from None
