"""What every request passes through: request id, span, recovery, logging, metrics, and the origin guard."""

import asyncio
import logging
import re
import time
from collections.abc import Collection
from typing import Any

from litestar._asgi.routing_trie.traversal import parse_path_params
from litestar._parsers import parse_query_string
from litestar.enums import ScopeType
from litestar.types import ASGIApp, Receive, Scope, Send
from ulid import ULID
from uvicorn.protocols.utils import ClientDisconnected

from vulcan.api.faces.sandboxes.finding import SIGNED_PATH
from vulcan.api.http import errors
from vulcan.api.http.listen import is_loopback
from vulcan.api.http.protocol import ANY_ORIGIN, RESPONSE_HEADERS
from vulcan.telemetry import metrics, tracing
from vulcan_events.envelope import Trace

_METHODS = frozenset({"GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"})
_REQUEST_ID = re.compile(rb"[\x21-\x7e]{1,128}")
_HOST = re.compile(r"(?:\[(?P<v6>[^]]*)\]|(?P<name>[^:]*))(?::\d*)?")
_CLIENT_LEFT = 499
LONGEST_CACHED_URL_BYTES = 512
_FAILURE = "failure"

logger = logging.getLogger("vulcan.http")
_requests = metrics.counter("vulcan_http_requests", "HTTP requests.", "method", "path", "status")
_duration = metrics.histogram("vulcan_http_request_duration_seconds", "Time to answer a request.", "method", "path")


class Observe:
    """Outermost, so that it also sees what no route matched and what the guard refused."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        given = headers.get(b"x-request-id", b"")
        scope["state"]["request_id"] = given.decode() if _REQUEST_ID.fullmatch(given) else str(ULID())
        parent = Trace(*(headers.get(name, b"").decode("latin-1") for name in (b"traceparent", b"tracestate")))
        with tracing.span("", "server", parent) as span:
            await self._answer(scope, receive, send, span)

    async def _answer(self, scope: Scope, receive: Receive, send: Send, span: tracing.Span) -> None:
        started, path, status, request_id = time.perf_counter(), scope["path"], 0, scope["state"]["request_id"]
        added = scope["state"][RESPONSE_HEADERS] = {"x-request-id": request_id, "x-content-type-options": "nosniff"}

        async def observed(message: Any) -> None:
            nonlocal status
            if message["type"] == "websocket.close" and (failure := scope["state"].pop(_FAILURE, None)):
                if isinstance(failure, ClientDisconnected):
                    return None
                refusal = errors.answer(scope, failure)
                if not status:
                    return await refusal.send(observed)
            if message["type"] in ("http.response.start", "websocket.accept"):
                status = message.get("status", 101)
                message["headers"] = [
                    *message.get("headers", ()),
                    *((k.encode(), v.encode()) for k, v in added.items()),
                ]
            if scope["type"] == ScopeType.WEBSOCKET and message["type"].startswith("http."):
                # So that a handshake is refused or redirected as any request is.
                message["type"] = f"websocket.{message['type']}"
            return await send(message)

        try:
            await self._app(scope, receive, observed)
        except Exception as error:
            # After a response has begun, returning early makes the server cut it, which the client sees.
            cause = error.__cause__ if isinstance(error.__cause__, Exception) else error
            if not status:
                await errors.answer(scope, cause).send(observed)
            elif errors.status_of(cause) == 500 and not isinstance(cause, ClientDisconnected):
                logger.error("request failed", exc_info=cause, extra={"request_id": request_id})
            else:
                logger.warning("answer cut short", extra={"request_id": request_id, "error": str(cause)})
        finally:
            _record(scope, span, path, status or _CLIENT_LEFT, time.perf_counter() - started)
            if len(path) + len(scope["query_string"]) > LONGEST_CACHED_URL_BYTES:
                # Litestar keeps the last thousand URLs, and a parsed one can take more than a megabyte.
                parse_query_string.cache_clear()
                parse_path_params.cache_clear()


def _record(scope: Scope, span: tracing.Span, path: str, status: int, duration_s: float) -> None:
    method = str(scope.get("method", "GET"))
    labels = (method if method in _METHODS else "OTHER", scope.get("path_template") or "unmatched")
    _requests.labels(*labels, status).inc()
    _duration.labels(*labels).observe(duration_s)
    span.name, span.failed = " ".join(labels), status >= 500
    span.attributes = {"http.request.method": labels[0], "http.route": labels[1], "http.response.status_code": status}
    if signed := SIGNED_PATH.search(path):
        path = path.replace(signed["grant"], "~signature")
    fields = {"method": method, "path": path, "status": status, "duration_ms": round(duration_s * 1000, 3)}
    logger.info("request", extra=fields | {"request_id": scope["state"]["request_id"]})


async def note_failure(error: Exception, scope: Scope) -> None:
    """Litestar closes a WebSocket that has failed, and says nothing of why."""
    scope["state"][_FAILURE] = error


class StartupGate:
    """Holds requests back until the server knows its backends, so that the first is routed like the rest."""

    def __init__(self, app: ASGIApp, opened: asyncio.Event) -> None:
        self._app = app
        self._opened = opened

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != "/healthz":
            await self._opened.wait()
        await self._app(scope, receive, send)


class OriginGuard:
    """Keeps web pages from using a server that asks for no credential, directly or by DNS rebinding."""

    def __init__(self, app: ASGIApp, origins: Collection[str], *, loopback_only: bool) -> None:
        self._app = app
        self._origins = origins
        self._loopback_only = loopback_only

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = dict(scope["headers"])
        host, origin = (headers.get(name, b"").decode("latin-1").lower() for name in (b"host", b"origin"))
        if origin and SIGNED_PATH.match(scope["raw_path"].decode("latin-1")):
            # The URL is its own credential, and the pages behind it have no origin.
            scope["headers"], origin = [each for each in scope["headers"] if each[0] != b"origin"], ""
            scope["state"][ANY_ORIGIN] = True
            scope["state"][RESPONSE_HEADERS]["access-control-allow-origin"] = "*"
        if refusal := self.refusal(host, origin):
            await errors.answer(scope, errors.ApiError(403, refusal)).send(send)
        else:
            await self._app(scope, receive, send)

    def refusal(self, host: str, origin: str) -> str:
        if self._loopback_only and host:
            parts = _HOST.fullmatch(host)
            if not (parts and is_loopback(parts["v6"] or parts["name"] or "")):
                return f"the host {host!r} is not loopback; other names need authentication or VULCAN_ALLOW_ANONYMOUS"
        own = (f"http://{host}", f"https://{host}")
        if origin and origin not in own and origin not in self._origins and "*" not in self._origins:
            return f"the origin {origin!r} is not in VULCAN_CORS_ORIGINS"
        return ""
