"""One HTTP exchange with an upstream server. Both bodies stream, at the same time."""

from collections.abc import AsyncIterator

import h11
from litestar.types import Receive, Scope, Send

from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.proxy.headers import Route
from vulcan.api.http.proxy.upstream import Upstream
from vulcan.tasks import first_of

_HIGHEST_STATUS = 599
_SHOWN_CHARACTERS = 200


async def carry(upstream: Upstream, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
    """Pass a request in and its answer out, until the answer has ended or the client has gone."""
    connection = h11.Connection(h11.CLIENT)
    head = _request_head(connection, route, scope)
    try:
        await first_of(_pass_out(connection, upstream, route, send), _pass_in(connection, upstream, head, receive))
    except h11.ProtocolError as error:
        cause = str(error)[:_SHOWN_CHARACTERS]
        raise ApiError(502, f"{upstream.name} sent no whole HTTP answer: {cause}") from None


def _request_head(connection: h11.Connection, route: Route, scope: Scope) -> bytes:
    headers = [(b"host", route.host), *route.headers]
    if route.asks_to_close:
        headers.append((b"connection", b"close"))
    if any(name == b"transfer-encoding" for name, _ in scope["headers"]):
        headers.append((b"transfer-encoding", b"chunked"))
    try:
        return connection.send(h11.Request(method=str(scope.get("method")), target=route.target, headers=headers))
    except h11.LocalProtocolError as error:
        raise BadRequest(f"the request cannot be passed on: {error}") from None


async def _pass_in(connection: h11.Connection, upstream: Upstream, head: bytes, receive: Receive) -> None:
    """Send the request upstream. Return only when the client has gone, not when its body has ended."""
    await upstream.write(head)
    while True:
        message = await receive()
        if message["type"] != "http.request":
            return
        data = b""
        if message["body"]:
            data += connection.send(h11.Data(message["body"]))
        if not message["more_body"]:
            data += connection.send(h11.EndOfMessage())
        await upstream.write(data)


async def _pass_out(connection: h11.Connection, upstream: Upstream, route: Route, send: Send) -> None:
    """Send the upstream server's answer to the client."""
    async for event in _answer_events(connection, upstream):
        if isinstance(event, h11.Response):
            if event.status_code > _HIGHEST_STATUS:
                raise h11.RemoteProtocolError(f"the status {event.status_code}")
            headers = route.outward(event.headers)
            await send({"type": "http.response.start", "status": event.status_code, "headers": headers})
        elif isinstance(event, h11.Data):
            await send({"type": "http.response.body", "body": bytes(event.data), "more_body": True})
    await send({"type": "http.response.body", "body": b"", "more_body": False})


async def _answer_events(connection: h11.Connection, upstream: Upstream) -> AsyncIterator[object]:
    """Yield h11's events for the answer, up to its end."""
    while True:
        event = connection.next_event()
        if isinstance(event, h11.EndOfMessage):
            return
        if event is h11.NEED_DATA:
            piece = await upstream.read()
            if not piece and connection.their_state is h11.SEND_RESPONSE:
                await upstream.require_connected()
            connection.receive_data(piece)
        elif event is h11.PAUSED or isinstance(event, h11.ConnectionClosed):
            raise h11.RemoteProtocolError("it closed the connection")
        else:
            yield event
