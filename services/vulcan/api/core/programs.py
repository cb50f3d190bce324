"""The part of a request that says what to run, as workloads and services share it, and its validation."""

import re
from bisect import bisect_left
from typing import Annotated

from msgspec import Meta, Struct

from vulcan.api.http.errors import BadRequest
from vulcan.catalog import routing
from vulcan_events import image
from vulcan_events.content import Binary, Content
from vulcan_events.log.stream import is_token
from vulcan_events.node import Needs
from vulcan_events.program import ARTIFACT_DIRECTORY, ENTRY_FILES, Program, is_variable

_MAX_FILES = 1000
_MAX_PATH_BYTES, _MAX_NAME_BYTES = 1024, 255
_LONG_PART = re.compile(rb"/[^/]{%d}" % (_MAX_NAME_BYTES + 1))
# The kernel's limit on one argument, and far below its limit on all of them.
_MAX_ARGUMENT_BYTES = 128 << 10
_USE_ENVIRONMENTS = ("python", "node", "bash")


class BinaryFile(Struct, forbid_unknown_fields=True):
    base64: bytes


class ProgramRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    isolation: str | None = None
    code: str | None = None
    args: list[str] | None = None
    env: dict[str, str] | None = None
    secrets: dict[str, str] | None = None
    files: Annotated[dict[str, str | BinaryFile], Meta(max_length=_MAX_FILES)] | None = None
    environment: str | None = None
    image: str | None = None
    command: list[str] | str | None = None


def program(request: ProgramRequest, runtime: str, stdin: str = "") -> Program:
    args, env, secrets = request.args or [], request.env or {}, request.secrets or {}
    command = ["/bin/sh", "-c", request.command] if isinstance(request.command, str) else request.command or []
    if both := env.keys() & secrets.keys():
        raise BadRequest(f"{min(both)[:80]!r} is in both env and secrets")
    check_arguments([*command, *args], env | secrets)
    files = _files(request.files or {}, ENTRY_FILES.get(runtime), has_code=bool(request.code))
    return Program(code=request.code or "", input=stdin, command=tuple(command), args=tuple(args), env=env, files=files)


def needs(request: ProgramRequest, runtime: str, *, held: bool = False) -> Needs:
    problems = {
        "image and command are for the runtime oci": runtime != "oci" and (request.image or request.command),
        "the runtime oci needs an image": runtime == "oci" and not (request.image or held),
        "the runtime oci takes a command and files, not code": runtime == "oci" and request.code,
        f"an environment is for {', '.join(_USE_ENVIRONMENTS)}": request.environment
        and runtime not in _USE_ENVIRONMENTS,
        "an environment's name is 1 to 64 letters, digits, '_' or '-'": not is_token(request.environment or "none"),
    }
    if problem := next((text for text, found in problems.items() if found), None):
        raise BadRequest(problem)
    try:
        reference = image.canonical(request.image) if request.image else None
    except image.BadReference as error:
        raise BadRequest(f"image: {error}") from None
    return Needs(
        routing.isolation_name(request.isolation or routing.AUTO), runtime, request.environment or None, reference
    )


def check_arguments(args: list[str], env: dict[str, str]) -> None:
    # Each also costs a pointer and a terminator.
    if sum(len(text.encode()) + 9 for text in (*args, *env, *env.values())) > _MAX_ARGUMENT_BYTES:
        raise BadRequest(f"args, env and secrets together exceed {_MAX_ARGUMENT_BYTES} bytes; use input or files")
    if any("\0" in argument for argument in args):
        raise BadRequest("args and command cannot hold NUL")
    for name, value in env.items():
        if not is_variable(name):
            raise BadRequest(f"env name {name[:80]!r} must be letters, digits and _, not starting with a digit")
        if "\0" in value:
            raise BadRequest(f"env {name} cannot hold NUL")


def _files(given: dict[str, str | BinaryFile], entry: str | None, *, has_code: bool) -> dict[str, Content]:
    files: dict[str, Content] = {}
    for name, content in given.items():
        path = _relative_path(name)
        if path in files:
            raise BadRequest(f"files: {name!r} is given twice")
        files[path] = content if isinstance(content, str) else Binary(content.base64)
    if has_code and entry in files:
        raise BadRequest(f"files: {entry!r} is where `code` goes; give only one of them")
    paths = sorted([*files, entry] if entry else files)
    for path in paths:
        if path == ARTIFACT_DIRECTORY or _holds_any(path, paths):
            raise BadRequest(f"files: {path!r} would be both a file and a directory")
    return files


def _holds_any(directory: str, sorted_paths: list[str]) -> bool:
    prefix = directory + "/"
    first = bisect_left(sorted_paths, prefix)
    return first < len(sorted_paths) and sorted_paths[first].startswith(prefix)


def _relative_path(name: str) -> str:
    """Return the path without empty parts and `.`. A path is searched as one string, since it may have 500 parts."""
    enclosed = f"/{name}/".encode()
    if len(enclosed) - 2 > _MAX_PATH_BYTES:
        raise BadRequest(f"files: the path {name[:80]!r}... is longer than {_MAX_PATH_BYTES} bytes")
    normal = enclosed
    while b"//" in normal or b"/./" in normal:
        normal = normal.replace(b"//", b"/").replace(b"/./", b"/")
    problems = {
        "must be relative to /workspace": name.startswith("/"),
        "cannot hold '..'": b"/../" in normal,
        "cannot hold NUL": "\0" in name,
        "does not name a file": normal == b"/" or name.endswith("/"),
        f"has a part longer than {_MAX_NAME_BYTES} bytes": _LONG_PART.search(normal),
    }
    for problem, found in problems.items():
        if found:
            raise BadRequest(f"files: the path {name!r} {problem}")
    return normal[1:-1].decode()
