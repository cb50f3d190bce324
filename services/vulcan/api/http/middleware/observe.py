"""The outermost middleware: a request's id, span, log line and metrics, and an answer to any error that is left.

It also lets the rest of the API refuse or redirect a WebSocket's handshake exactly as it would a request, by turning
the messages of an HTTP response into those that ASGI has for a refused handshake.
"""

import logging
import re
import time
from typing import Any

from litestar.enums import ScopeType
from litestar.types import ASGIApp, Receive, Scope, Send
from ulid import ULID
from uvicorn.protocols.utils import ClientDisconnected

from vulcan.api.http import errors, litestar_internals
from vulcan.api.http.protocol import RESPONSE_HEADERS
from vulcan.api.http.signed_urls import SIGNED_PATHS
from vulcan.telemetry import metrics, tracing
from vulcan_events.envelope import Trace

# Any other method is labelled OTHER, so that clients cannot make new series of metrics.
_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_REQUEST_ID = re.compile(rb"[\x21-\x7e]{1,128}")
_SWITCHING_PROTOCOLS = 101
# This status is recorded, as nginx does, for a request whose client left before any answer.
_CLIENT_LEFT = 499
# The key in a request's state for the exception that Litestar has caught.
_FAILURE = "failure"

logger = logging.getLogger("vulcan.http")
_requests = metrics.counter("vulcan_http_requests", "HTTP requests.", "method", "path", "status")
_duration = metrics.histogram("vulcan_http_request_duration_seconds", "Time to answer a request.", "method", "path")


class Observe:
    """The middleware that records every request, including those that match no route and those that are refused."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        request_id = _request_id(headers.get(b"x-request-id", b""))
        scope["state"]["request_id"] = request_id
        scope["state"][RESPONSE_HEADERS] = {"x-request-id": request_id, "x-content-type-options": "nosniff"}
        parent = Trace(
            headers.get(b"traceparent", b"").decode("latin-1"), headers.get(b"tracestate", b"").decode("latin-1")
        )
        with tracing.span("", "server", parent) as span:
            await self._serve(scope, receive, _Response(scope, send), span)

    async def _serve(self, scope: Scope, receive: Receive, response: "_Response", span: tracing.Span) -> None:
        started = time.perf_counter()
        # The router replaces the scope's path with a normalised one.
        path = scope["path"]
        try:
            await self._app(scope, receive, response.send)
        except Exception as error:
            await response.fail(error)
        finally:
            _record(scope, span, path, response.status or _CLIENT_LEFT, time.perf_counter() - started)
            litestar_internals.uncache_if_long(path, scope["query_string"])


async def note_failure(error: Exception, scope: Scope) -> None:
    """Store an exception for `Observe`. Litestar closes a WebSocket that has failed, and says nothing of why."""
    scope["state"][_FAILURE] = error


class _Response:
    """A wrapper of one request's `send`, which notes the status and adds the headers that every answer gets."""

    def __init__(self, scope: Scope, send: Send) -> None:
        self._scope = scope
        self._send = send
        # This is 0 until the answer has begun.
        self.status = 0

    async def send(self, message: Any) -> None:
        state = self._scope["state"]
        kind = message["type"]
        if kind == "websocket.close" and state.get(_FAILURE):
            await self._close_failed_websocket(message, state.pop(_FAILURE))
            return
        if kind in ("http.response.start", "websocket.accept"):
            self.status = message.get("status", _SWITCHING_PROTOCOLS)
            message["headers"] = _joined(list(message.get("headers", ())), state[RESPONSE_HEADERS])
        if self._scope["type"] == ScopeType.WEBSOCKET and kind.startswith("http."):
            message["type"] = f"websocket.{kind}"
        await self._send(message)

    async def fail(self, error: Exception) -> None:
        """Answer with an error. If the answer has begun, only log it: the server then cuts the connection."""
        # Litestar wraps an exception that is raised after the answer has begun.
        cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
        request_id = self._scope["state"]["request_id"]
        if not self.status:
            await errors.answer(self._scope, cause).send(self.send)
        elif errors.status_of(cause) == 500 and not isinstance(cause, ClientDisconnected):
            logger.error("request failed", exc_info=cause, extra={"request_id": request_id})
        else:
            logger.warning("answer cut short", extra={"request_id": request_id, "error": str(cause)})

    async def _close_failed_websocket(self, close: Any, failure: Exception) -> None:
        """Refuse the handshake with the failure's own status, or send `close` if the WebSocket is already open."""
        if isinstance(failure, ClientDisconnected):
            return
        # This is made in either case, because making it logs a failure that was not expected.
        refusal = errors.answer(self._scope, failure)
        if self.status:
            await self._send(close)
        else:
            await refusal.send(self.send)


def _joined(own: list[tuple[bytes, bytes]], common: dict[str, str]) -> list[tuple[bytes, bytes]]:
    """Return an answer's own headers with those that every answer gets.

    An answer reports one rate limit. If it has its own, as a 429 does, the limits that the request passed are left out.
    """
    added = [(name.encode(), value.encode()) for name, value in common.items()]
    if any(_is_of_rate_limit(name) for name, _ in own):
        added = [(name, value) for name, value in added if not _is_of_rate_limit(name)]
    return own + added


def _is_of_rate_limit(name: bytes) -> bool:
    return name.lower().startswith(b"x-ratelimit-")


def _request_id(given: bytes) -> str:
    """Return the client's own id for its request if that is usable, and otherwise a new one."""
    return given.decode() if _REQUEST_ID.fullmatch(given) else str(ULID())


def _record(scope: Scope, span: tracing.Span, path: str, status: int, duration_s: float) -> None:
    """Put a finished request in the metrics, its span and the log."""
    method = str(scope.get("method", "GET"))
    method_label = method if method in _METHODS else "OTHER"
    route = scope.get("path_template") or "unmatched"
    _requests.labels(method_label, route, status).inc()
    _duration.labels(method_label, route).observe(duration_s)

    span.name = f"{method_label} {route}"
    span.failed = status >= 500
    span.attributes = {"http.request.method": method_label, "http.route": route, "http.response.status_code": status}

    fields = {
        "method": method,
        "path": _without_signature(path),
        "status": status,
        "duration_ms": round(duration_s * 1000, 3),
        "request_id": scope["state"]["request_id"],
    }
    logger.info("request", extra=fields)


def _without_signature(path: str) -> str:
    for shape in SIGNED_PATHS:
        if signed := shape.search(path):
            path = path.replace(signed["grant"], "~signature")
    return path
