"""One HTTP exchange over a machine's channel. Both bodies stream, at the same time."""

from collections.abc import AsyncIterator

import h11
from litestar.types import Receive, Scope, Send

from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.proxy.headers import Route
from vulcan.machine.link import Channel, Done
from vulcan.tasks import first_of


async def carry(channel: Channel, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
    connection = h11.Connection(h11.CLIENT)
    headers = [(b"host", route.host), (b"connection", b"close"), *route.headers]
    if any(name == b"transfer-encoding" for name, _ in scope["headers"]):
        headers.append((b"transfer-encoding", b"chunked"))
    try:
        head = connection.send(h11.Request(method=str(scope.get("method")), target=route.target, headers=headers))
    except h11.LocalProtocolError as error:
        raise BadRequest(f"the request cannot be passed on: {error}") from None

    async def inward() -> None:
        """Until the client has gone."""
        await channel.write(head)
        while (message := await receive())["type"] == "http.request":
            events: list[h11.Event] = [h11.Data(message["body"])] if message["body"] else []
            events += [] if message["more_body"] else [h11.EndOfMessage()]
            await channel.write(b"".join(connection.send(event) or b"" for event in events))

    async def outward() -> None:
        async for event in _events(connection, channel):
            if isinstance(event, h11.Response):
                if event.status_code > 599:
                    raise h11.RemoteProtocolError(f"the status {event.status_code}")
                await send(
                    {
                        "type": "http.response.start",
                        "status": event.status_code,
                        "headers": route.outward(event.headers),
                    }
                )
            elif isinstance(event, h11.Data):
                await send({"type": "http.response.body", "body": bytes(event.data), "more_body": True})
        await send({"type": "http.response.body", "body": b"", "more_body": False})

    try:
        await first_of(outward(), inward())
    except h11.ProtocolError as error:
        raise ApiError(502, f"the server inside sent no whole HTTP answer: {error!s:.200}") from None


async def _events(connection: h11.Connection, channel: Channel) -> AsyncIterator[object]:
    pieces = (piece async for _, piece in channel.pieces())
    while not isinstance(event := connection.next_event(), h11.EndOfMessage):
        if event is h11.NEED_DATA:
            piece = await anext(pieces, b"")
            if not piece and connection.their_state is h11.SEND_RESPONSE:
                # Raises where no connection was made.
                await channel.result(Done)
            connection.receive_data(piece)
        elif event is h11.PAUSED or isinstance(event, h11.ConnectionClosed):
            raise h11.RemoteProtocolError("it closed the connection")
        else:
            yield event
