"""The body that asks for a workload, and its validation."""

import hashlib
import re
from datetime import UTC, datetime
from pathlib import PurePosixPath
from typing import Annotated

import msgspec
from msgspec import Meta, Raw, Struct

from vulcan import routing
from vulcan.api.admission import Admission
from vulcan.api.errors import BadRequest
from vulcan.api.inputs import HttpRequest
from vulcan.api.workloads import Idempotency, Order
from vulcan_events import image
from vulcan_events.content import Binary, Content
from vulcan_events.envelope import Instant
from vulcan_events.log.stream import is_token
from vulcan_events.node import Needs
from vulcan_events.program import ARTIFACT_DIRECTORY, ENTRY_FILES, Program
from vulcan_events.workload import DEFAULT_PRIORITY, LabelKey, Labels, LabelValue, Priority, Retry

MAX_BATCH = 1000
_MAX_FILES = 1000
_MAX_PATH_BYTES, _MAX_NAME_BYTES = 1024, 255
# The kernel's limit on one argument, and far below its limit on all of them.
_MAX_ARGUMENT_BYTES = 128 << 10
_ENV_NAME = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_IDEMPOTENCY_KEY = re.compile(r"[\x20-\x7e]{1,255}")
_USE_ENVIRONMENTS = ("python", "node", "bash")
_NO_INPUT = Raw(b"null")


class Resources(Struct, forbid_unknown_fields=True):
    cpus: int | None = None
    mem_mb: int | None = None
    timeout_s: int | None = None


class RetryRequest(Retry, frozen=True, forbid_unknown_fields=True):
    pass


class BinaryFile(Struct, forbid_unknown_fields=True):
    base64: bytes


class WorkloadRequest(Struct, forbid_unknown_fields=True):
    runtime: str
    isolation: str | None = None
    code: str | None = None
    # Kept as it was written, so that no number loses digits on its way to stdin.
    input: Raw = msgspec.field(default_factory=lambda: _NO_INPUT)
    resources: Resources | None = None
    args: list[str] | None = None
    env: dict[str, str] | None = None
    secrets: dict[str, str] | None = None
    files: Annotated[dict[str, str | BinaryFile], Meta(max_length=_MAX_FILES)] | None = None
    labels: dict[str, str] | None = None
    priority: Priority | None = None
    not_before: Instant | None = None
    retry: RetryRequest | None = None
    environment: str | None = None
    image: str | None = None
    command: list[str] | str | None = None


class BatchRequest(Struct, forbid_unknown_fields=True):
    workloads: Annotated[list[WorkloadRequest], Meta(max_length=MAX_BATCH)]


def to_order(request: WorkloadRequest, tenant: str, admission: Admission, *, held: bool = False) -> Order:
    runtime = routing.runtime_name(request.runtime)
    resources = request.resources or Resources()
    args, env, secrets = request.args or [], request.env or {}, request.secrets or {}
    command = ["/bin/sh", "-c", request.command] if isinstance(request.command, str) else request.command or []
    if both := env.keys() & secrets.keys():
        raise BadRequest(f"{min(both)[:80]!r} is in both env and secrets")
    _check_arguments([*command, *args], env | secrets)
    files = _files(request.files or {}, ENTRY_FILES.get(runtime), has_code=bool(request.code))
    return Order(
        needs=_needs(request, runtime, held=held),
        program=Program(
            code=request.code or "",
            input=_stdin(request.input),
            command=tuple(command),
            args=tuple(args),
            env=env,
            files=files,
        ),
        limits=admission.limits(resources.cpus, resources.mem_mb, resources.timeout_s),
        labels=checked_labels(request.labels or {}),
        sealed=admission.seal(tenant, secrets),
        secrets=secrets,
        held=held,
        priority=DEFAULT_PRIORITY if request.priority is None else request.priority,
        not_before=_in_utc(request.not_before) if request.not_before else None,
        retry=Retry(**msgspec.structs.asdict(request.retry)) if request.retry else None,
    )


def idempotency(request: HttpRequest, meaning: object) -> Idempotency | None:
    """`meaning` is what must be equal for two requests to be the same, however their JSON was laid out."""
    key = request.headers.get("idempotency-key")
    if key is None:
        return None
    if not _IDEMPOTENCY_KEY.fullmatch(key):
        raise BadRequest("Idempotency-Key must be 1 to 255 printable ASCII characters")
    return Idempotency(key, hashlib.sha256(msgspec.json.encode(meaning, order="sorted")).hexdigest())


def meaning(request: WorkloadRequest, order: Order) -> object:
    """Leaves out the operator's defaults, which may change between a request and its repeat."""
    schedule = order.priority, order.not_before, order.retry
    return (order.needs, order.program, order.labels, order.held, schedule, request.resources or Resources())


def checked_labels(labels: dict[str, str]) -> dict[str, str]:
    for key, value in labels.items():
        if not _fits(key, LabelKey):
            raise BadRequest(
                f"label key {key[:80]!r} must be 1 to 63 letters, digits or _ . / -, starting with no symbol"
            )
        if not _fits(value, LabelValue):
            raise BadRequest(f"label {key!r} must be at most 256 characters, none of them a control character")
    if not _fits(labels, Labels):
        raise BadRequest("labels: at most 32 are allowed")
    return labels


def _in_utc(instant: datetime) -> datetime:
    try:
        return instant.astimezone(UTC)
    except OverflowError:
        raise BadRequest("not_before is out of range") from None


def _needs(request: WorkloadRequest, runtime: str, *, held: bool) -> Needs:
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


def _fits(value: object, shape: object) -> bool:
    try:
        msgspec.convert(value, shape)
    except msgspec.ValidationError:
        return False
    return True


def _stdin(given: Raw) -> str:
    compact = msgspec.json.format(given, indent=-1)
    if compact.startswith(b'"'):
        return msgspec.json.decode(compact, type=str)
    return "" if compact == b"null" else compact.decode()


def _check_arguments(args: list[str], env: dict[str, str]) -> None:
    # Each also costs a pointer and a terminator.
    if sum(len(text.encode()) + 9 for text in (*args, *env, *env.values())) > _MAX_ARGUMENT_BYTES:
        raise BadRequest(f"args, env and secrets together exceed {_MAX_ARGUMENT_BYTES} bytes; use input or files")
    if any("\0" in argument for argument in args):
        raise BadRequest("args and command cannot hold NUL")
    for name, value in env.items():
        if not _ENV_NAME.fullmatch(name):
            raise BadRequest(f"env name {name[:80]!r} must be letters, digits and _, not starting with a digit")
        if "\0" in value:
            raise BadRequest(f"env {name} cannot hold NUL")


def _files(given: dict[str, str | BinaryFile], entry: str | None, *, has_code: bool) -> dict[str, Content]:
    files: dict[str, Content] = {}
    directories = {ARTIFACT_DIRECTORY}
    for name, content in given.items():
        path = _relative_path(name)
        if str(path) in files:
            raise BadRequest(f"files: {name!r} is given twice")
        files[str(path)] = content if isinstance(content, str) else Binary(content.base64)
        directories.update(map(str, path.parents))
    if has_code and entry in files:
        raise BadRequest(f"files: {entry!r} is where `code` goes; give only one of them")
    if clashes := directories & {*files, entry or ""}:
        raise BadRequest(f"files: {min(clashes)!r} would be both a file and a directory")
    return files


def _relative_path(name: str) -> PurePosixPath:
    if len(name.encode()) > _MAX_PATH_BYTES:
        raise BadRequest(f"files: the path {name[:80]!r}... is longer than {_MAX_PATH_BYTES} bytes")
    path = PurePosixPath(name)
    problems = {
        "must be relative to /workspace": path.is_absolute(),
        "cannot hold '..'": ".." in path.parts,
        "cannot hold NUL": "\0" in name,
        "does not name a file": not path.parts or name.endswith("/"),
        f"has a part longer than {_MAX_NAME_BYTES} bytes": any(len(p.encode()) > _MAX_NAME_BYTES for p in path.parts),
    }
    for problem, found in problems.items():
        if found:
            raise BadRequest(f"files: the path {name!r} {problem}")
    return path
