"""The body that asks for a workload, its translation to an order, and the hash that makes it idempotent."""

import hashlib
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Annotated, Literal

import msgspec
from msgspec import Meta, Raw, Struct

from vulcan.api.core import programs
from vulcan.api.core.admission import Admission
from vulcan.api.core.workloads import Idempotency
from vulcan.api.faces.v1 import cases, remote_requests
from vulcan.api.faces.v1.resources import Resources, local_limits, remote_limits
from vulcan.api.http import buffers
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.inputs import HttpRequest
from vulcan.catalog import routing
from vulcan_events.content import Blob
from vulcan_events.envelope import Instant
from vulcan_events.log.blobs import sha256_of
from vulcan_events.node import Needs
from vulcan_events.order import Order
from vulcan_events.work import DEFAULT_PRIORITY
from vulcan_events.workload import REMOTE, LabelKey, LabelValue, Priority, Retry

MAX_BATCH = 1000
_MAX_LABELS = 32
_IDEMPOTENCY_KEY = re.compile(r"[\x20-\x7e]{1,255}")
# A hash in the log covers these fields of `Needs`. Any that is added later must stay out of it.
_HASHED_NEEDS = ("isolation", "runtime", "environment", "image", "cpus", "mem_mb", "key_id", "kind")
_NO_INPUT = Raw(b"null")


class RetryRequest(Retry, frozen=True, forbid_unknown_fields=True):
    pass


class WorkloadRequest(cases.JudgedRequest, kw_only=True):
    runtime: str
    # This stays as it was written, so that no number loses digits on its way to stdin.
    input: Raw = msgspec.field(default_factory=lambda: _NO_INPUT)
    stdin: Literal["open", "closed"] | None = None
    resources: Resources | None = None
    labels: dict[str, str] | None = None
    priority: Priority | None = None
    not_before: Instant | None = None
    retry: RetryRequest | None = None


class BatchRequest(Struct, forbid_unknown_fields=True):
    workloads: Annotated[list[WorkloadRequest], Meta(max_length=MAX_BATCH)]


def to_order(
    request: WorkloadRequest, tenant: str, admission: Admission, uploads: Mapping[str, Blob], *, held: bool = False
) -> Order:
    """Return the order that a request stands for, or refuse it. `uploads` has all that its cases name."""
    stdin = cases.text_of(request.input) or ""
    stdin_open = request.stdin == "open"
    resources = request.resources or Resources()
    if request.queue == "remote":
        if stdin_open:
            raise BadRequest("a remote job cannot have an open stdin")
        cases.refuse_for_remote(request)
        runtime, program, secrets = remote_requests.to_job(request, request.runtime, has_input=bool(stdin))
        needs = Needs(REMOTE, runtime)
        limits = remote_limits(resources, admission, is_workflow=bool(program.workflow))
    else:
        remote_requests.require_local(request, request.runtime)
        runtime = routing.runtime_name(request.runtime)
        needs = programs.needs(request, runtime, held=held)
        program = programs.program(request, runtime, stdin, compiler_args=request.compiler_args)
        if stdin_open and request.cases:
            raise BadRequest("a workload with cases cannot have an open stdin")
        if judging := cases.to_judging(request, program, uploads):
            program = msgspec.structs.replace(program, judging=judging)
        secrets = request.secrets or {}
        limits = local_limits(resources, admission)
    return Order(
        needs=needs,
        program=program,
        limits=limits,
        labels=checked_labels(request.labels or {}),
        sealed=admission.seal(tenant, secrets),
        secrets=secrets,
        held=held,
        stdin_open=stdin_open,
        priority=DEFAULT_PRIORITY if request.priority is None else request.priority,
        not_before=_in_utc(request.not_before) if request.not_before else None,
        retry=Retry(**msgspec.structs.asdict(request.retry)) if request.retry else None,
    )


def idempotency_key(request: HttpRequest) -> str | None:
    """Return the request's Idempotency-Key, if it has one."""
    key = request.headers.get("idempotency-key")
    if key is not None and not _IDEMPOTENCY_KEY.fullmatch(key):
        raise BadRequest("Idempotency-Key must be 1 to 255 printable ASCII characters")
    return key


def canonical(meaning: object) -> bytes:
    """Encode what must be equal for two requests to be the same, however their JSON was laid out."""
    return msgspec.json.encode(meaning, order="sorted")


async def idempotency(request: HttpRequest, meaning: object) -> Idempotency | None:
    """Return the request's Idempotency-Key with the hash of what the request means, or None if it has no key."""
    key = idempotency_key(request)
    if key is None:
        return None
    await buffers.give_way()
    return Idempotency(key, await sha256_of(canonical(meaning)))


def meaning(request: WorkloadRequest, order: Order) -> object:
    """Return the parts of a request that its hash covers.

    The operator's defaults are left out, since they may change between a request and its repeat. The hash is in the
    log, so the order and the nesting of these parts must never change.
    """
    schedule = order.priority, order.not_before, order.retry
    needs = {name: getattr(order.needs, name) for name in _HASHED_NEEDS}
    parts = (needs, order.program, order.labels, order.held, schedule, request.resources or Resources())
    if order.stdin_open:
        return (*parts, {"stdin": "open"})
    return parts


class BatchHash:
    """The hash of a batch, which is that of the JSON list of its workloads' meanings, taken one workload at a time."""

    def __init__(self) -> None:
        self._digest = hashlib.sha256(b"[")
        self._separator = b""

    def add(self, meaning: object) -> None:
        self._digest.update(self._separator)
        self._digest.update(canonical(meaning))
        self._separator = b","

    def hexdigest(self) -> str:
        closed = self._digest.copy()
        closed.update(b"]")
        return closed.hexdigest()


def checked_labels(labels: dict[str, str]) -> dict[str, str]:
    """Return the labels if an event could hold them, and otherwise refuse them."""
    if len(labels) > _MAX_LABELS:
        raise BadRequest(f"labels: at most {_MAX_LABELS} are allowed")
    for key, value in labels.items():
        if not _fits(key, LabelKey):
            raise BadRequest(
                f"label key {key[:80]!r} must be 1 to 63 letters, digits or _ . / -, starting with no symbol"
            )
        if not _fits(value, LabelValue):
            raise BadRequest(f"label {key!r} must be at most 256 characters, none of them a control character")
    return labels


def _in_utc(instant: datetime) -> datetime:
    try:
        return instant.astimezone(UTC)
    except OverflowError:
        raise BadRequest("not_before is out of range") from None


def _fits(value: object, shape: object) -> bool:
    try:
        msgspec.convert(value, shape)
    except msgspec.ValidationError:
        return False
    return True
