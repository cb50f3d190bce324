"""Turning an exception into a status, headers and a body.

A handler raises `ApiError` for what it refuses itself. The code beneath the API knows nothing of HTTP, and raises its
own exceptions, whose statuses are listed here. Anything else is a fault in Vulcan: it is logged, and the client is told
no more than "internal server error".
"""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple, TypeVar

import msgspec
from litestar import Request, Response
from litestar.exceptions import HTTPException
from litestar.types import Scope, Send

from vulcan.api.http.envelopes import Cause, Problem, envelope_for
from vulcan.catalog.routing import Unroutable
from vulcan.machine.link import MachineLost
from vulcan.sandbox import CannotStart, OverQuota
from vulcan.sandbox.execs import TooManyExecs
from vulcan.sandbox.open_stdin import StdinFull
from vulcan.secrets.sealing import CannotUnseal
from vulcan.server.settings import BadSetting
from vulcan.text.choices import BadChoice
from vulcan_events.aggregate import Refused
from vulcan_events.log.errors import BlobMissing, LogUnavailable, NotFound
from vulcan_projections.database import ViewsUnavailable

T = TypeVar("T")
logger = logging.getLogger(__name__)

# In both tables, an entry also covers the subclasses of its exception.
_STATUS: dict[type, int] = {
    BadChoice: 400,
    CannotStart: 400,
    Unroutable: 400,
    NotFound: 404,
    Refused: 409,
    BlobMissing: 410,
    OverQuota: 429,
    StdinFull: 429,
    TooManyExecs: 429,
    BadSetting: 503,
    CannotUnseal: 503,
    LogUnavailable: 503,
    MachineLost: 503,
    ViewsUnavailable: 503,
}
_CAUSES: dict[type, Cause] = {Refused: "refused", ViewsUnavailable: "views"}


class ApiError(Exception):
    """An error whose status and message are meant for the client.

    `code`, `cause` and `details` appear only in the envelopes that have a place for them.
    """

    def __init__(
        self,
        status: int,
        message: str,
        *,
        code: str = "",
        cause: Cause = "",
        headers: Mapping[str, str] | None = None,
        **details: object,
    ) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.cause = cause
        self.headers = dict(headers or {})
        self.details = details


class BadRequest(ApiError):
    def __init__(self, message: str, *, code: str = "") -> None:
        super().__init__(400, message, code=code)


class Answer(NamedTuple):
    """A whole HTTP response, which can be sent without Litestar."""

    status: int
    headers: dict[str, str]
    body: bytes

    async def send(self, send: Send) -> None:
        headers = [(name.encode(), value.encode("latin-1")) for name, value in self._all_headers().items()]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        await send({"type": "http.response.body", "body": self.body, "more_body": False})

    def _all_headers(self) -> dict[str, str]:
        # HTTP forbids a length on "204 No Content".
        if self.status == 204:
            return self.headers
        return self.headers | {"content-length": str(len(self.body))}


def status_of(error: Exception) -> int:
    """Return the status that an exception stands for, which is 500 for one that is not expected."""
    if isinstance(error, ApiError):
        return error.status
    return _entry_for(error, _STATUS, default=500)


def answer(scope: Scope, error: Exception) -> Answer:
    """Return the answer to a request that failed, in its face's envelope. Log the error if it is not expected."""
    request_id = scope["state"].get("request_id", "")
    refusal = _as_api_error(error, request_id)
    headers = {"content-type": "application/json"} | refusal.headers
    if refusal.status in (429, 503):
        headers.setdefault("Retry-After", "1")
    envelope = envelope_for(scope.get("path", ""))
    status = envelope.refusal_status if refusal.cause == "refused" else refusal.status
    # A user's text may be in the message, and need not be Unicode.
    message = str(refusal).encode(errors="backslashreplace").decode()
    problem = Problem(status, message, refusal.code, refusal.details, request_id, refusal.cause)
    return Answer(status, headers, msgspec.json.encode(envelope.wrap(problem)))


def render(request: Request[Any, Any, Any], error: Exception) -> Response[bytes]:
    """Return `answer` as a Litestar response. This is the application's one exception handler."""
    status, headers, body = answer(request.scope, error)
    return Response(body, status_code=status, headers=headers)


def _as_api_error(error: Exception, request_id: str) -> ApiError:
    """Return what the client may be told of an exception, and log what it may not."""
    if isinstance(error, ApiError):
        return error
    if isinstance(error, HTTPException) and error.status_code < 500:
        return ApiError(error.status_code, error.detail.lower(), headers=error.headers)
    if isinstance(error, BadSetting):
        # Its message names files of the host, and the caller may be anyone.
        logger.error("a setting is not usable", extra={"error": str(error)})
        return ApiError(503, "the server's configuration is not usable; its log says why")
    status = status_of(error)
    if status == 500:
        logger.error("request failed", exc_info=error, extra={"request_id": request_id})
        return ApiError(500, "internal server error")
    return ApiError(status, str(error), cause=_entry_for(error, _CAUSES, default=""))


def _entry_for(error: Exception, table: Mapping[type, T], default: T) -> T:
    """Return the table's entry for the exception's class, or else for the nearest base class that has one."""
    for kind in type(error).__mro__:
        if kind in table:
            return table[kind]
    return default
