"""The proxy that carries HTTP and WebSockets to a port inside a machine, for sandboxes and services alike.

Each request gets a new connection to the *inner server*, over a channel of the machine's link. The inner server is
untrusted, and shares the API's origin, so `headers` decides what may pass in each direction. `http` and `websocket`
then speak the two protocols.
"""

import errno
from contextlib import suppress
from typing import Protocol

from litestar.enums import ScopeType
from litestar.types import Receive, Scope, Send

from vulcan.api.http import buffers
from vulcan.api.http.errors import Answer, ApiError
from vulcan.api.http.identity.caller import CALLER
from vulcan.api.http.identity.gate import Gate
from vulcan.api.http.protocol import ANY_ORIGIN, NO_WRITE_TIMEOUT, SLOW_BODY
from vulcan.api.http.proxy import http, websocket
from vulcan.api.http.proxy.headers import Route
from vulcan.api.http.streaming import Streams
from vulcan.machine import Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.tasks import Stopped, unless_stopped


class ProxyContext(Protocol):
    """The parts of a node's context that the proxy needs."""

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
    route = Route.of(scope, port, segments, passes_authorization=not has_our_credential)
    scope["state"][NO_WRITE_TIMEOUT] = True
    scope["state"][SLOW_BODY] = True
    buffers.begin_answer_in_pieces()
    carry = websocket.carry if scope["type"] == ScopeType.WEBSOCKET else http.carry
    caller = scope["state"][CALLER]
    try:
        with context.streams.opened_by(caller) as revoked, machine.connect(port) as channel, suppress(Stopped):
            await unless_stopped(revoked, carry(channel, route, scope, receive, send))
    except GuestError as error:
        raise _connection_failure(port, error) from None
    except MachineLost as error:
        raise ApiError(502, f"port {port} is gone: {error}") from None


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
