"""Carries HTTP and WebSockets to a port inside a machine, for sandboxes and services alike."""

import errno
from contextlib import suppress

from litestar.enums import ScopeType
from litestar.types import Receive, Scope, Send

from vulcan.api.core.context import Context
from vulcan.api.http import buffers
from vulcan.api.http.errors import Answer, ApiError
from vulcan.api.http.identity.caller import CALLER
from vulcan.api.http.protocol import ANY_ORIGIN, NO_WRITE_TIMEOUT, SLOW_BODY
from vulcan.api.http.proxy import http, websocket
from vulcan.api.http.proxy.headers import Route
from vulcan.machine import Machine
from vulcan.machine.link import GuestError, MachineLost
from vulcan.tasks import Stopped, unless_stopped


async def forward(
    context: Context, machine: Machine, port: int, segments: int, scope: Scope, receive: Receive, send: Send
) -> None:
    """The first `segments` of the path lead here, and the rest is the inner server's."""
    headers = dict(scope["headers"])
    if scope["state"].get(ANY_ORIGIN) and (method := headers.get(b"access-control-request-method")):
        asked = headers.get(b"access-control-request-headers", b"")
        allowed = {
            "access-control-allow-methods": method.decode("latin-1"),
            "access-control-allow-headers": asked.decode("latin-1"),
        }
        await Answer(204, allowed, b"").send(send)
        return
    caller, is_ours = scope["state"][CALLER], context.gate.authenticator.is_ours
    route = Route.of(
        scope, port, segments, keeps_authorization=not is_ours(headers.get(b"authorization", b"").decode("latin-1"))
    )
    scope["state"] |= {NO_WRITE_TIMEOUT: True, SLOW_BODY: True}
    buffers.begin_answer_in_pieces()
    carry = websocket.carry if scope["type"] == ScopeType.WEBSOCKET else http.carry
    try:
        with context.streams.held_by(caller) as revoked, machine.connect(port) as channel, suppress(Stopped):
            await unless_stopped(revoked, carry(channel, route, scope, receive, send))
    except GuestError as error:
        if error.errno == errno.EAGAIN:
            raise ApiError(503, str(error)) from None
        refused = error.errno == errno.ECONNREFUSED
        raise ApiError(502, f"nothing listens on port {port}" if refused else f"port {port} failed: {error}") from None
    except MachineLost as error:
        raise ApiError(502, f"port {port} is gone: {error}") from None
