"""The body that asks for a workload, and its validation."""

import re
from datetime import UTC, datetime
from typing import Annotated

import msgspec
from msgspec import Meta, Raw, Struct

from vulcan.api.core import programs
from vulcan.api.core.admission import Admission
from vulcan.api.core.workloads import Idempotency
from vulcan.api.faces.v1 import remote_requests
from vulcan.api.http import buffers
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.inputs import HttpRequest
from vulcan.catalog import routing
from vulcan_events.envelope import Instant
from vulcan_events.log.blobs import sha256_of
from vulcan_events.node import Needs
from vulcan_events.order import Order
from vulcan_events.work import DEFAULT_PRIORITY
from vulcan_events.workload import REMOTE, LabelKey, LabelValue, Priority, Retry

MAX_BATCH = 1000
_MAX_LABELS = 32
_IDEMPOTENCY_KEY = re.compile(r"[\x20-\x7e]{1,255}")
_NO_INPUT = Raw(b"null")


class Resources(Struct, forbid_unknown_fields=True):
    cpus: int | None = None
    mem_mb: int | None = None
    timeout_s: int | None = None


class RetryRequest(Retry, frozen=True, forbid_unknown_fields=True):
    pass


class WorkloadRequest(remote_requests.RemoteRequest, kw_only=True):
    runtime: str
    # Kept as it was written, so that no number loses digits on its way to stdin.
    input: Raw = msgspec.field(default_factory=lambda: _NO_INPUT)
    resources: Resources | None = None
    labels: dict[str, str] | None = None
    priority: Priority | None = None
    not_before: Instant | None = None
    retry: RetryRequest | None = None


class BatchRequest(Struct, forbid_unknown_fields=True):
    workloads: Annotated[list[WorkloadRequest], Meta(max_length=MAX_BATCH)]


def to_order(request: WorkloadRequest, tenant: str, admission: Admission, *, held: bool = False) -> Order:
    resources = request.resources or Resources()
    if request.queue == "remote":
        runtime, program, secrets = remote_requests.job(request, request.runtime, has_input=bool(_stdin(request.input)))
        needs = Needs(REMOTE, runtime)
    else:
        remote_requests.require_local(request, request.runtime)
        runtime, secrets = routing.runtime_name(request.runtime), request.secrets or {}
        needs = programs.needs(request, runtime, held=held)
        program = programs.program(request, runtime, _stdin(request.input))
    return Order(
        needs=needs,
        program=program,
        # A whole graph would hardly fit the default time.
        limits=admission.limits(
            resources.cpus,
            resources.mem_mb,
            admission.max_timeout_s if program.workflow and resources.timeout_s is None else resources.timeout_s,
        ),
        labels=checked_labels(request.labels or {}),
        sealed=admission.seal(tenant, secrets),
        secrets=secrets,
        held=held,
        priority=DEFAULT_PRIORITY if request.priority is None else request.priority,
        not_before=_in_utc(request.not_before) if request.not_before else None,
        retry=Retry(**msgspec.structs.asdict(request.retry)) if request.retry else None,
    )


def idempotency_key(request: HttpRequest) -> str | None:
    key = request.headers.get("idempotency-key")
    if key is not None and not _IDEMPOTENCY_KEY.fullmatch(key):
        raise BadRequest("Idempotency-Key must be 1 to 255 printable ASCII characters")
    return key


def canonical(meaning: object) -> bytes:
    """Encode what must be equal for two requests to be the same, however their JSON was laid out."""
    return msgspec.json.encode(meaning, order="sorted")


async def idempotency(request: HttpRequest, meaning: object) -> Idempotency | None:
    if (key := idempotency_key(request)) is None:
        return None
    await buffers.give_way()
    return Idempotency(key, await sha256_of(canonical(meaning)))


def meaning(request: WorkloadRequest, order: Order) -> object:
    """Leaves out the operator's defaults, which may change between a request and its repeat."""
    schedule = order.priority, order.not_before, order.retry
    return (order.needs, order.program, order.labels, order.held, schedule, request.resources or Resources())


def checked_labels(labels: dict[str, str]) -> dict[str, str]:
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


def _stdin(given: Raw) -> str:
    if bytes(memoryview(given)[:1]) == b'"':
        return msgspec.json.decode(given, type=str)
    compact = msgspec.json.format(given, indent=-1)
    return "" if compact == b"null" else compact.decode()
