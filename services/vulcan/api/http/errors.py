"""Turns what went wrong into a status code, headers and a body."""

import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import msgspec
from litestar import Request, Response
from litestar.exceptions import HTTPException
from litestar.types import Scope, Send
from msgspec.structs import replace

from vulcan.api.http.envelopes import Cause, Problem, envelope_for
from vulcan.catalog.routing import Unroutable
from vulcan.machine.link import MachineLost
from vulcan.sandbox import CannotStart, OverQuota
from vulcan.sandbox.execs import TooManyExecs
from vulcan.secrets.sealing import CannotUnseal
from vulcan.server.settings import BadSetting
from vulcan.text.choices import BadChoice
from vulcan_events.aggregate import Refused
from vulcan_events.log.errors import BlobMissing, LogUnavailable
from vulcan_events.log.events import NotFound
from vulcan_projections.database import ViewsUnavailable

logger = logging.getLogger(__name__)

_STATUS = {
    BadChoice: 400,
    CannotStart: 400,
    Unroutable: 400,
    NotFound: 404,
    Refused: 409,
    CannotUnseal: 503,
    BlobMissing: 410,
    OverQuota: 429,
    TooManyExecs: 429,
    BadSetting: 503,
    LogUnavailable: 503,
    MachineLost: 503,
    ViewsUnavailable: 503,
}


_CAUSES: dict[type, Cause] = {Refused: "refused", ViewsUnavailable: "views"}


class ApiError(Exception):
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
    status: int
    headers: dict[str, str]
    body: bytes

    async def send(self, send: Send) -> None:
        fields = self.headers | ({"content-length": str(len(self.body))} if self.status != 204 else {})
        headers = [(name.encode(), value.encode("latin-1")) for name, value in fields.items()]
        await send({"type": "http.response.start", "status": self.status, "headers": headers})
        await send({"type": "http.response.body", "body": self.body, "more_body": False})


def status_of(error: Exception) -> int:
    return error.status if isinstance(error, ApiError) else _STATUS.get(type(error), 500)


def answer(scope: Scope, error: Exception) -> Answer:
    request_id = scope["state"].get("request_id", "")
    known = error if isinstance(error, ApiError) else _explained(error, request_id)
    headers = {"content-type": "application/json"} | known.headers
    if known.status in (429, 503):
        headers.setdefault("Retry-After", "1")
    # A user's text may be in the message, and need not be Unicode.
    message = str(known).encode(errors="backslashreplace").decode()
    problem = Problem(known.status, message, known.code, known.details, request_id, known.cause)
    envelope = envelope_for(scope.get("path", ""))
    status = envelope.refusal_status if known.cause == "refused" else known.status
    return Answer(status, headers, msgspec.json.encode(envelope.wrap(replace(problem, status=status))))


def render(request: Request[Any, Any, Any], error: Exception) -> Response[bytes]:
    status, headers, body = answer(request.scope, error)
    return Response(body, status_code=status, headers=headers)


def _explained(error: Exception, request_id: str) -> ApiError:
    if isinstance(error, HTTPException) and error.status_code < 500:
        return ApiError(error.status_code, error.detail.lower(), headers=error.headers)
    if isinstance(error, BadSetting):
        # It names files of the host, and the caller may be anyone.
        logger.error("a setting is not usable", extra={"error": str(error)})
        return ApiError(503, "the server's configuration is not usable; its log says why")
    if status_of(error) == 500:
        logger.error("request failed", exc_info=error, extra={"request_id": request_id})
        return ApiError(500, "internal server error")
    return ApiError(status_of(error), str(error), cause=_CAUSES.get(type(error), ""))
