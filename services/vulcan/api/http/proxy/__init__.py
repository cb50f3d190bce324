"""The proxy that carries HTTP and WebSockets to a port inside a machine, for sandboxes and services alike.

Each request gets a new connection to the *inner server*, over a channel of the machine's link. The inner server is
untrusted, and shares the API's origin, so `headers` decides what may pass in each direction. `http` and `websocket`
then speak the two protocols.

A node that relays uses the same parts to carry a request to an executor, over TCP.
"""

import errno
import logging
from contextlib import suppress
from typing import Protocol

from litestar.enums import ScopeType
from litestar.types import Receive, Scope, Send

from vulcan.api.http import buffers, public_url
from vulcan.api.http.errors import Answer, ApiError
from vulcan.api.http.identity.caller import CALLER
from vulcan.api.http.identity.gate import Gate
from vulcan.api.http.protocol import ANY_ORIGIN, NO_WRITE_TIMEOUT, SLOW_BODY
from vulcan.api.http.proxy import http, websocket
from vulcan.api.http.proxy.headers import InnerRoute, RelayRoute, Route
from vulcan.api.http.proxy.upstream import InnerServer, Unreachable, Upstream, connect_to_executor
from vulcan.api.http.streaming import Streams
from vulcan.machine import Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.server.settings import Settings
from vulcan.tasks import Stopped, unless_stopped

logger = logging.getLogger(__name__)


class ProxyContext(Protocol):
    """The parts of a node's context that the proxy needs."""

    settings: Settings
    gate: Gate
    streams: Streams


async def forward(
    context: ProxyContext, machine: Machine, port: int, segments: int, scope: Scope, receive: Receive, send: Send
) -> None:
    """Pass a request or a WebSocket to a port of a machine, and its answer back. It counts as one open stream.

    The first `segments` of the path lead to the proxy, and the rest of it is the inner server's.
    """
    headers = dict(scope["headers"])
    if scope["state"].get(ANY_ORIGIN) and headers.get(b"access-control-request-method"):
        await _allow_preflight(headers).send(send)
        return
    has_our_credential = context.gate.authenticator.is_ours(headers.get(b"authorization", b"").decode("latin-1"))
    route = InnerRoute.of(scope, port, segments, passes_authorization=not has_our_credential)
    caller = scope["state"][CALLER]
    try:
        with context.streams.opened_by(caller) as revoked, machine.connect(port) as channel, suppress(Stopped):
            await unless_stopped(revoked, _carry(InnerServer(channel), route, scope, receive, send))
    except GuestError as error:
        raise _connection_failure(port, error) from None
    except MachineLost as error:
        raise ApiError(502, f"port {port} is gone: {error}") from None


async def relay(context: ProxyContext, executor_url: str, scope: Scope, receive: Receive, send: Send) -> None:
    """Pass a request or a WebSocket to an executor, and its answer back. It counts as one open stream.

    The executor checks the credential again, and it is the one to end a stream whose key is revoked.
    """
    route = RelayRoute.of(scope, executor_url, public_url.of(scope, context.settings))
    is_websocket = scope["type"] == ScopeType.WEBSOCKET
    try:
        with context.streams.opened_by(scope["state"][CALLER]):
            async with connect_to_executor(executor_url, delivers_last_bytes=is_websocket) as executor:
                await _carry(executor, route, scope, receive, send)
    except Unreachable as error:
        # The executor's address is not the client's business.
        logger.warning(
            "cannot reach an executor; check its VULCAN_ADVERTISE_URL", extra={"url": executor_url, "error": str(error)}
        )
        raise ApiError(502, "the executor cannot be reached; the server's log says why") from None


async def _carry(upstream: Upstream, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
    scope["state"][NO_WRITE_TIMEOUT] = True
    scope["state"][SLOW_BODY] = True
    buffers.begin_answer_in_pieces()
    carry = websocket.carry if scope["type"] == ScopeType.WEBSOCKET else http.carry
    await carry(upstream, route, scope, receive, send)


def _allow_preflight(headers: dict[bytes, bytes]) -> Answer:
    """Return the answer to a CORS preflight request that allows all that it asks for."""
    allowed = {
        "access-control-allow-methods": headers[b"access-control-request-method"].decode("latin-1"),
        "access-control-allow-headers": headers.get(b"access-control-request-headers", b"").decode("latin-1"),
    }
    return Answer(204, allowed, b"")


def _connection_failure(port: int, error: GuestError) -> ApiError:
    if error.errno == errno.EAGAIN:
        return ApiError(503, str(error))
    if error.errno == errno.ECONNREFUSED:
        return ApiError(502, f"nothing listens on port {port}")
    return ApiError(502, f"port {port} failed: {error}")
