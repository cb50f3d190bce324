"""One WebSocket to an upstream server, which is called the inner server here.

There are really two WebSockets: uvicorn has the client's, and the bridge is itself a client of the inner server. The
client's handshake is accepted only once the inner server has accepted the bridge's. Whole messages are then passed in
both directions, until either side closes.
"""

import asyncio
from contextlib import suppress
from typing import Any

from litestar.types import Receive, Scope, Send
from websockets.client import ClientProtocol
from websockets.exceptions import WebSocketException
from websockets.frames import EXTERNAL_CLOSE_CODES, CloseCode, Frame, Opcode
from websockets.http11 import Response
from websockets.protocol import State
from websockets.uri import WebSocketURI

from vulcan.api.http import buffers
from vulcan.api.http.buffers import SMALL_BYTES
from vulcan.api.http.errors import Answer, ApiError, BadRequest
from vulcan.api.http.protocol import MAX_MESSAGE_BYTES
from vulcan.api.http.proxy.headers import Route
from vulcan.api.http.proxy.upstream import Upstream
from vulcan.api.http.websocket_protocol import MESSAGE_ROOM_BYTES, is_large
from vulcan.machine.link import GuestError, MachineLost
from vulcan.tasks import first_of

_DATA_OPCODES = (Opcode.TEXT, Opcode.BINARY, Opcode.CONT)
# RFC 6455 leaves these close codes to libraries and applications.
_APPLICATION_CLOSE_CODES = range(3000, 5000)


async def carry(upstream: Upstream, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
    """Pass a WebSocket's handshake and messages in both directions, until either side has closed."""
    bridge = _Bridge(upstream, route, scope, send)
    # The first message is always "websocket.connect".
    await receive()
    await bridge.send_handshake()
    await first_of(bridge.pass_out(), bridge.pass_in(receive))


class _Bridge:
    """The proxy's own WebSocket to the inner server, joined to the client's."""

    def __init__(self, upstream: Upstream, route: Route, scope: Any, send: Any) -> None:
        self._upstream = upstream
        self._route = route
        self._send = send
        path, _, query = route.target.decode("latin-1").partition("?")
        # The host is used only for the Host header, which `send_handshake` replaces.
        uri = WebSocketURI(secure=False, host="localhost", port=80, path=path, query=query)
        self._inner = ClientProtocol(uri, subprotocols=scope["subprotocols"] or None, max_size=MAX_MESSAGE_BYTES)
        # Both directions write upstream, since the inner server's pings are answered.
        self._writing = asyncio.Lock()
        self._is_accepted = False
        # The message from inside that has not ended yet.
        self._message = bytearray()
        self._message_is_text = False
        self._has_room = False
        self._is_passing_large_message_in = False

    async def send_handshake(self) -> None:
        try:
            request = self._inner.connect()
            del request.headers["host"]
            for name, value in [(b"Host", self._route.host), *self._route.headers]:
                request.headers[name.decode()] = value.decode("latin-1")
            self._inner.send_request(request)
        except (ValueError, WebSocketException) as error:
            raise BadRequest(f"the request cannot be passed on: {error}") from None
        await self._flush()

    async def pass_in(self, receive: Any) -> None:
        """Send the client's messages, and then its close, to the inner server."""
        while True:
            message = await receive()
            if message["type"] != "websocket.receive":
                break
            if self._inner.state is State.OPEN:
                await self._pass_message_in(message)
            # Free it now: it may be large, and the next may be long in coming.
            del message
        if self._inner.state is State.OPEN:
            self._inner.send_close(_sendable(message["code"]), message.get("reason") or "")
            await self._flush()

    async def pass_out(self) -> None:
        """Send the inner server's answer to the handshake, its messages and its close to the client."""
        try:
            while piece := await self._upstream.read():
                self._inner.receive_data(piece)
                if not await self._pass_events_out():
                    return
                await self._adjust_reservation()
            await self._upstream.require_connected()
            self._inner.receive_eof()
            if not await self._pass_events_out():
                return
        except (GuestError, MachineLost, UnicodeDecodeError):
            if not self._is_accepted:
                raise
        await self._give_up()

    async def _pass_message_in(self, message: Any) -> None:
        if message.get("text") is None:
            self._inner.send_binary(message["bytes"])
        else:
            self._inner.send_text(message["text"].encode())
        self._is_passing_large_message_in = is_large(message)
        await self._flush()
        self._is_passing_large_message_in = False

    async def _pass_events_out(self) -> bool:
        """Act on all that has arrived from the inner server, and return whether the connection goes on."""
        await self._flush()
        for event in self._inner.events_received():
            if isinstance(event, Response):
                if not await self._answer_handshake(event):
                    return False
            elif isinstance(event, Frame) and event.opcode in _DATA_OPCODES:
                await self._collect(event)
        if close := self._inner.close_rcvd:
            await self._send({"type": "websocket.close", "code": _sendable(close.code), "reason": close.reason})
            return False
        if self._inner.parser_exc or self._inner.handshake_exc:
            await self._give_up()
            return False
        return True

    async def _answer_handshake(self, response: Response) -> bool:
        """Pass on the inner server's acceptance or its refusal. Return False if the client has been refused."""
        if self._inner.state is State.OPEN or not self._inner.handshake_exc:
            self._is_accepted = True
            await self._send({"type": "websocket.accept", "subprotocol": self._inner.subprotocol})
        elif headers := self._route.refusal_headers(response):
            await Answer(response.status_code, headers, bytes(response.body)).send(self._send)
            return False
        return True

    async def _collect(self, frame: Frame) -> None:
        """Add a frame to the current message, and send the message to the client if that was its last."""
        if frame.opcode is not Opcode.CONT:
            self._message_is_text = frame.opcode is Opcode.TEXT
        self._message += frame.data
        if frame.fin:
            content = {"text": self._message.decode()} if self._message_is_text else {"bytes": bytes(self._message)}
            self._message.clear()
            await self._send({"type": "websocket.send", **content})

    async def _adjust_reservation(self) -> None:
        """Reserve room for as long as a large message is on its way out."""
        needs_room = len(self._message) + len(self._inner.reader.buffer) > SMALL_BYTES
        if not needs_room:
            buffers.release()
        elif not self._has_room:
            await self._reserve_room()
        self._has_room = needs_room
        await buffers.give_way()

    async def _reserve_room(self) -> None:
        """Wait for room for as long as it takes, unless the wait could be a deadlock."""
        while not self._is_passing_large_message_in:
            with suppress(ApiError):
                await buffers.reserve(MESSAGE_ROOM_BYTES)
                return
        # The message on its way in has room until the inner server takes it, which may first want to finish its own.
        buffers.overdraw(MESSAGE_ROOM_BYTES)

    async def _give_up(self) -> None:
        """Tell the client that the inner server has failed."""
        if not self._is_accepted:
            raise ApiError(502, f"{self._upstream.name} did not accept a WebSocket")
        reason = f"{self._upstream.name} broke off"
        await self._send({"type": "websocket.close", "code": CloseCode.BAD_GATEWAY, "reason": reason})

    async def _flush(self) -> None:
        async with self._writing:
            await self._upstream.write(b"".join(self._inner.data_to_send()))


def _sendable(code: int) -> int:
    """Return a close code that may be sent in a frame. Some, such as 1006, may only be reported locally."""
    if code in EXTERNAL_CLOSE_CODES or code in _APPLICATION_CLOSE_CODES:
        return code
    return CloseCode.NORMAL_CLOSURE
