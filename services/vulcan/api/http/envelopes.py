"""The shape in which each face says what went wrong.

The request's path chooses the shape, not its route. So an error that is raised before any route is found, such as a
timeout or a refused origin, has the face's shape too.
"""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from vulcan.telemetry import tracing

# The causes that some face has a code for, and that the status alone does not tell.
Cause = Literal["", "expired", "missing", "invalid", "refused", "views"]


class Problem(Struct, frozen=True):
    """What went wrong with a request, before it is put in any face's envelope."""

    status: int
    message: str
    # A word for programs, where the face has one beside the status.
    code: str = ""
    details: Mapping[str, Any] = {}
    request_id: str = ""
    cause: Cause = ""


class Envelope(NamedTuple):
    """One face's way to report a problem."""

    # The type that `wrap` returns, for the OpenAPI document.
    shape: type
    wrap: Callable[[Problem], Struct]
    # The status for a command that the aggregate's state does not allow.
    refusal_status: int = 409


# The docstrings of the bodies below would become part of the OpenAPI document, so they have none.


class Error(Struct, omit_defaults=True):
    error: str
    # This is present only where `error` is a code.
    message: str = ""


class ServiceError(Struct, omit_defaults=True, kw_only=True):
    error: str
    message: str
    details: str | None = None
    line: int | None = None
    output: str | None = None
    timestamp: datetime
    request_id: str


class WorkerProblem(Struct, rename="camel"):
    code: str
    message: str
    details: dict[str, Any]
    timestamp: datetime
    trace_id: str


class WorkerError(Struct):
    error: WorkerProblem


class TorcProblem(Struct):
    error: str
    message: str


class TorcError(Struct, rename="camel"):
    error: TorcProblem
    error_message: str
    code: int


_SERVICE_CODES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    405: "method_not_allowed",
    409: "conflict",
    429: "rate_limited",
    500: "internal_error",
    502: "bad_gateway",
    503: "service_unavailable",
}
_WORKER_CODES_BY_CAUSE = {
    "expired": "AUTH_EXPIRED_TOKEN",
    "refused": "RESOURCE_ALREADY_PROCESSED",
    "missing": "VALIDATION_MISSING_FIELD",
    "views": "SERVICE_DEGRADED",
}
_WORKER_CODES_BY_STATUS = {
    401: "AUTH_INVALID_TOKEN",
    403: "AUTHZ_INSUFFICIENT_PERMISSIONS",
    404: "RESOURCE_NOT_FOUND",
    429: "RATE_LIMIT_EXCEEDED",
    500: "INTERNAL_ERROR",
    503: "SERVICE_UNAVAILABLE",
}


def _plain_error(problem: Problem) -> Error:
    if problem.code == "syntax_error":
        return Error(problem.code, problem.message)
    return Error(problem.message)


def _service_error(problem: Problem) -> ServiceError:
    return ServiceError(
        error=problem.code or _SERVICE_CODES.get(problem.status, "invalid_request"),
        message=problem.message,
        timestamp=datetime.now(UTC),
        request_id=problem.request_id,
        **problem.details,
    )


def _worker_error(problem: Problem) -> WorkerError:
    code = _WORKER_CODES_BY_CAUSE.get(problem.cause)
    if code is None:
        code = _WORKER_CODES_BY_STATUS.get(problem.status, "VALIDATION_INVALID_PARAMS")
    span = tracing.current.get()
    trace_id = span.trace_id if span else ""
    return WorkerError(WorkerProblem(code, problem.message, dict(problem.details), datetime.now(UTC), trace_id))


def _torc_error(problem: Problem) -> TorcError:
    if problem.status == HTTPStatus.UNPROCESSABLE_ENTITY:
        name = "ValidationError"
    else:
        name = HTTPStatus(problem.status).phrase.replace(" ", "")
    return TorcError(TorcProblem(name, problem.message), problem.message, problem.status)


_PLAIN = Envelope(Error, _plain_error)
_SERVICES = Envelope(ServiceError, _service_error)
_BY_FIRST_SEGMENT = {
    "services": _SERVICES,
    "events": _SERVICES,
    "health": _SERVICES,
    "api": Envelope(WorkerError, _worker_error, refusal_status=404),
    "torc-service": Envelope(TorcError, _torc_error, refusal_status=422),
}


def envelope_for(path: str) -> Envelope:
    """Return the envelope of the face that a path belongs to."""
    first_segment = path.lstrip("/").partition("/")[0]
    return _BY_FIRST_SEGMENT.get(first_segment, _PLAIN)
