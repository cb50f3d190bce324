"""The part of a request that says what to run, as workloads and services share it, and its validation."""

import re
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from vulcan import catalog
from vulcan.api.http.errors import BadRequest
from vulcan.catalog import routing
from vulcan.text.slices import from_spaced_base64
from vulcan_events import image
from vulcan_events.content import Binary, Content
from vulcan_events.log.stream import is_token
from vulcan_events.long_work import paced
from vulcan_events.node import Needs
from vulcan_events.program import ARTIFACT_DIRECTORY, Program, is_variable

MAX_FILES = 1000
_MAX_PATH_BYTES = 1024
_MAX_NAME_BYTES = 255
_LONG_PART = re.compile(rb"/[^/]{%d}" % (_MAX_NAME_BYTES + 1))
# This is the kernel's limit on one argument, and far below its limit on all of them.
_MAX_ARGUMENT_BYTES = 128 << 10
_MAX_COMPILER_ARGUMENT_BYTES = 8 << 10
# Each argument also costs a pointer and a terminator.
_BYTES_AROUND_ARGUMENT = 9


class BinaryFile(Struct, forbid_unknown_fields=True):
    base64: bytes


class ProgramRequest(Struct, forbid_unknown_fields=True, kw_only=True):
    isolation: str | None = None
    code: str | None = None
    entry: str | None = None
    args: list[str] | None = None
    env: dict[str, str] | None = None
    secrets: dict[str, str] | None = None
    files: Annotated[dict[str, str | BinaryFile], Meta(max_length=MAX_FILES)] | None = None
    executables: Annotated[list[str], Meta(max_length=MAX_FILES + 1)] | None = None
    environment: str | None = None
    image: str | None = None
    command: list[str] | str | None = None


def program(
    request: ProgramRequest, runtime: str, stdin: str = "", *, compiler_args: Sequence[str] | None = None
) -> Program:
    """Return the program that a request describes, or refuse it."""
    args = request.args or []
    env = request.env or {}
    secrets = request.secrets or {}
    command = _command(request.command)
    if both := env.keys() & secrets.keys():
        raise BadRequest(f"{min(both)[:80]!r} is in both env and secrets")
    check_arguments([*command, *args], env | secrets)
    usual_entry = catalog.entry_file(runtime)
    entry = _relative_path(request.entry, "entry") if request.entry else usual_entry
    files = _files(request.files or {}, entry, has_code=bool(request.code))
    if request.entry and not request.code and entry not in files:
        raise BadRequest(f"entry: {entry!r} is not among the files, and there is no `code` to write there")
    return Program(
        code=request.code or "",
        entry=entry if entry and entry != usual_entry else "",
        input=stdin,
        command=tuple(command),
        args=tuple(args),
        env=env,
        files=files,
        executables=_executables(request.executables or [], files, entry),
        compiler_args=_compiler_args(compiler_args or (), runtime),
    )


def needs(request: ProgramRequest, runtime: str, *, held: bool = False) -> Needs:
    """Return what a node must have to run the request, or refuse it. A held workload may lack its image."""
    _check_image_fields(request, runtime, held=held)
    if request.environment:
        _check_environment(request.environment, runtime)
    reference = _image_reference(request.image) if request.image else None
    isolation = routing.isolation_name(request.isolation or routing.AUTO)
    return Needs(isolation, runtime, request.environment or None, reference)


def check_arguments(args: list[str], env: dict[str, str]) -> None:
    """Refuse arguments and environment variables that the kernel would not pass to a process."""
    if _argument_bytes((*args, *env, *env.values())) > _MAX_ARGUMENT_BYTES:
        raise BadRequest(f"args, env and secrets together exceed {_MAX_ARGUMENT_BYTES} bytes; use input or files")
    if any("\0" in argument for argument in args):
        raise BadRequest("args and command cannot hold NUL")
    for name, value in env.items():
        if not is_variable(name):
            raise BadRequest(f"env name {name[:80]!r} must be letters, digits and _, not starting with a digit")
        if "\0" in value:
            raise BadRequest(f"env {name} cannot hold NUL")


def check_case_arguments(program: Program, secrets: dict[str, str], of_each_case: Sequence[Sequence[str]]) -> None:
    """Refuse the arguments of cases that the kernel would not pass to a process, after the program's own."""
    for position, args in enumerate(of_each_case):
        if any("\0" in argument for argument in args):
            raise BadRequest(f"cases[{position}]: args cannot hold NUL")
    longest = max(of_each_case, key=_argument_bytes)
    check_arguments([*program.command, *program.args, *longest], program.env | secrets)


async def decode_base64(text: str, field: str) -> bytes:
    """Return the bytes that a request's field holds as base64, which may be cut into lines, or refuse it."""
    try:
        return b"".join([data async for data in paced(from_spaced_base64(text))])
    except ValueError:
        raise BadRequest(f"{field} is not valid base64") from None


def _argument_bytes(texts: Iterable[str]) -> int:
    return sum(len(text.encode()) + _BYTES_AROUND_ARGUMENT for text in texts)


def _compiler_args(given: Sequence[str], runtime: str) -> tuple[str, ...]:
    if not given:
        return ()
    allowed = catalog.runtime(runtime).compiler_flags
    if allowed is None:
        able = [each.name for each in catalog.all_runtimes() if each.compiler_flags]
        raise BadRequest(f"compiler_args are for {', '.join(able)}")
    if _argument_bytes(given) > _MAX_COMPILER_ARGUMENT_BYTES or any("\0" in flag for flag in given):
        raise BadRequest(f"compiler_args may have {_MAX_COMPILER_ARGUMENT_BYTES} bytes, and no NUL")
    refused = allowed.first_refused(given)
    if refused is not None:
        raise BadRequest(
            f"compiler_args: {refused[:80]!r} is not allowed for {runtime}. "
            f"Each flag is an item of its own, and may be {allowed.summary}"
        )
    return tuple(given)


def _command(given: list[str] | str | None) -> list[str]:
    if isinstance(given, str):
        return ["/bin/sh", "-c", given]
    return given or []


def _check_image_fields(request: ProgramRequest, runtime: str, *, held: bool) -> None:
    if not catalog.runtime(runtime).takes_image:
        if request.image or request.command:
            raise BadRequest("image and command are for the runtime oci")
        return
    if not request.image and not held:
        raise BadRequest(f"the runtime {runtime} needs an image")
    if request.code:
        raise BadRequest(f"the runtime {runtime} takes a command and files, not code")
    if request.entry:
        raise BadRequest(f"the runtime {runtime} takes a command and files, not an entry")


def _check_environment(name: str, runtime: str) -> None:
    able = catalog.environment_runtimes()
    if runtime not in able:
        raise BadRequest(f"an environment is for {', '.join(able)}")
    if not is_token(name):
        raise BadRequest("an environment's name is 1 to 64 letters, digits, '_' or '-'")


def _image_reference(given: str) -> str:
    try:
        return image.canonical(given)
    except image.BadReference as error:
        raise BadRequest(f"image: {error}") from None


def _files(given: dict[str, str | BinaryFile], entry_file: str | None, *, has_code: bool) -> dict[str, Content]:
    """Return the files by their normalised paths. Refuse any that clash with each other or with the entry file."""
    files: dict[str, Content] = {}
    for name, content in given.items():
        path = _relative_path(name, "files")
        if path in files:
            raise BadRequest(f"files: {name!r} is given twice")
        files[path] = content if isinstance(content, str) else Binary(content.base64)
    if has_code and entry_file in files:
        raise BadRequest(f"files: {entry_file!r} is where `code` goes; give only one of them")
    paths = list(files)
    if entry_file:
        paths.append(entry_file)
    paths.sort()
    for path in paths:
        if path == ARTIFACT_DIRECTORY or _holds_any(path, paths):
            raise BadRequest(f"files: {path!r} would be both a file and a directory")
    return files


def _executables(given: list[str], files: dict[str, Content], entry: str | None) -> tuple[str, ...]:
    """Return the normalised paths, sorted. Refuse any that is none of the program's files."""
    paths = sorted({_relative_path(name, "executables") for name in given})
    for path in paths:
        if path not in files and path != entry:
            raise BadRequest(f"executables: {path!r} is not among the files")
    return tuple(paths)


def _holds_any(directory: str, sorted_paths: list[str]) -> bool:
    prefix = directory + "/"
    first = bisect_left(sorted_paths, prefix)
    return first < len(sorted_paths) and sorted_paths[first].startswith(prefix)


def _relative_path(name: str, field: str) -> str:
    """Return the path without empty parts and `.`, or refuse it as a value of `field`.

    A path may have 500 parts, so it is searched as one string. A slash at each end lets every part be found alike.
    """
    encoded = name.encode()
    if len(encoded) > _MAX_PATH_BYTES:
        raise BadRequest(f"{field}: the path {name[:80]!r}... is longer than {_MAX_PATH_BYTES} bytes")
    enclosed = b"/" + encoded + b"/"
    while b"//" in enclosed or b"/./" in enclosed:
        enclosed = enclosed.replace(b"//", b"/").replace(b"/./", b"/")
    if name.startswith("/"):
        raise _bad_path(field, name, "must be relative to /workspace")
    if b"/../" in enclosed:
        raise _bad_path(field, name, "cannot hold '..'")
    if "\0" in name:
        raise _bad_path(field, name, "cannot hold NUL")
    if enclosed == b"/" or name.endswith("/"):
        raise _bad_path(field, name, "does not name a file")
    if _LONG_PART.search(enclosed):
        raise _bad_path(field, name, f"has a part longer than {_MAX_NAME_BYTES} bytes")
    return enclosed[1:-1].decode()


def _bad_path(field: str, name: str, problem: str) -> BadRequest:
    return BadRequest(f"{field}: the path {name!r} {problem}")
