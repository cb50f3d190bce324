"""How each face says what went wrong. The path decides, so an error from beneath the routes has it too."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from http import HTTPStatus
from typing import Any, Literal, NamedTuple

from msgspec import Struct

from vulcan.telemetry import tracing

# What some faces have a code for, and the status alone does not tell.
Cause = Literal["", "expired", "missing", "invalid", "refused", "views"]


class Problem(Struct, frozen=True):
    status: int
    message: str
    # For programs, where the face has a word for it beside the status.
    code: str = ""
    details: Mapping[str, Any] = {}
    request_id: str = ""
    cause: Cause = ""


class Error(Struct, omit_defaults=True):
    error: str
    # Only where `error` is a code.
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


class Envelope(NamedTuple):
    shape: type
    wrap: Callable[[Problem], Struct]
    # For a command that the state does not allow.
    refusal_status: int = 409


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


_WORKER_CODES: dict[int | str, str] = {
    401: "AUTH_INVALID_TOKEN",
    "expired": "AUTH_EXPIRED_TOKEN",
    403: "AUTHZ_INSUFFICIENT_PERMISSIONS",
    404: "RESOURCE_NOT_FOUND",
    "refused": "RESOURCE_ALREADY_PROCESSED",
    "missing": "VALIDATION_MISSING_FIELD",
    429: "RATE_LIMIT_EXCEEDED",
    500: "INTERNAL_ERROR",
    503: "SERVICE_UNAVAILABLE",
    "views": "SERVICE_DEGRADED",
}


def _of_workers(problem: Problem) -> WorkerError:
    code = _WORKER_CODES.get(problem.cause) or _WORKER_CODES.get(problem.status, "VALIDATION_INVALID_PARAMS")
    span = tracing.current.get()
    return WorkerError(
        WorkerProblem(code, problem.message, dict(problem.details), datetime.now(UTC), span.trace_id if span else "")
    )


def _of_torc(problem: Problem) -> TorcError:
    name = "ValidationError" if problem.status == 422 else HTTPStatus(problem.status).phrase.replace(" ", "")
    return TorcError(TorcProblem(name, problem.message), problem.message, problem.status)


def _plain(problem: Problem) -> Error:
    return Error(problem.code, problem.message) if problem.code == "syntax_error" else Error(problem.message)


def _of_services(problem: Problem) -> ServiceError:
    code = problem.code or _SERVICE_CODES.get(problem.status, "invalid_request")
    now = datetime.now(UTC)
    return ServiceError(
        error=code, message=problem.message, timestamp=now, request_id=problem.request_id, **problem.details
    )


_PLAIN = Envelope(Error, _plain)
_BY_FIRST_SEGMENT = dict.fromkeys(("services", "events", "health"), Envelope(ServiceError, _of_services))
_BY_FIRST_SEGMENT["api"] = Envelope(WorkerError, _of_workers, refusal_status=404)
_BY_FIRST_SEGMENT["torc-service"] = Envelope(TorcError, _of_torc, refusal_status=422)


def envelope_for(path: str) -> Envelope:
    return _BY_FIRST_SEGMENT.get(path.lstrip("/").partition("/")[0], _PLAIN)
