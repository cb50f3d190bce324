"""Turns what went wrong into a status code and a message."""

import logging
from collections.abc import Mapping
from typing import Any

from litestar import Request, Response
from litestar.exceptions import HTTPException
from msgspec import Struct

from vulcan.routing import Unroutable
from vulcan.settings import BadSetting
from vulcan_events.aggregate import Refused
from vulcan_events.log.errors import BlobMissing, LogUnavailable
from vulcan_events.log.events import NotFound
from vulcan_projections.database import ViewsUnavailable

logger = logging.getLogger(__name__)

_STATUS = {
    Unroutable: 400,
    NotFound: 404,
    Refused: 409,
    BlobMissing: 410,
    LogUnavailable: 503,
    ViewsUnavailable: 503,
    BadSetting: 503,
}


class Error(Struct):
    error: str


class ApiError(Exception):
    def __init__(self, status: int, message: str, *, headers: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.headers = dict(headers or {})


class BadRequest(ApiError):
    def __init__(self, message: str) -> None:
        super().__init__(400, message)


def status_of(error: Exception) -> int:
    return error.status if isinstance(error, ApiError) else _STATUS.get(type(error), 500)


def render(request: Request[Any, Any, Any], error: Exception) -> Response[Error]:
    status, message, headers = status_of(error), str(error), dict(error.headers if isinstance(error, ApiError) else {})
    if isinstance(error, HTTPException) and error.status_code < 500:
        status, message, headers = error.status_code, error.detail.lower(), dict(error.headers or {})
    elif status == 500:
        logger.error("request failed", exc_info=error, extra={"request_id": request.scope["state"].get("request_id")})
        message = "internal server error"
    elif isinstance(error, BadSetting):
        # It names files of the host, and the caller may be anyone.
        logger.error("a setting is not usable", extra={"error": message})
        message = "the server's configuration is not usable; its log says why"
    if status in (429, 503):
        headers.setdefault("Retry-After", "1")
    elif status in (408, 413):
        headers["Connection"] = "close"
    return Response(Error(message), status_code=status, headers=headers, media_type="application/json")
