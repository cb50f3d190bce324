"""How each face says what went wrong. The path decides, so an error from beneath the routes has it too."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

from msgspec import Struct


class Problem(Struct, frozen=True):
    status: int
    message: str
    # For programs, where the face has a word for it beside the status.
    code: str = ""
    details: Mapping[str, Any] = {}
    request_id: str = ""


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


class Envelope(NamedTuple):
    shape: type
    wrap: Callable[[Problem], Struct]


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


def envelope_for(path: str) -> Envelope:
    return _BY_FIRST_SEGMENT.get(path.lstrip("/").partition("/")[0], _PLAIN)
