"""One WebSocket over a machine's channel, message by message."""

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
from vulcan.api.http.websocket_protocol import MESSAGE_CLAIM_BYTES
from vulcan.machine.link import Channel, Done, GuestError, MachineLost
from vulcan.tasks import first_of


async def carry(channel: Channel, route: Route, scope: Scope, receive: Receive, send: Send) -> None:
    relay = _Relay(channel, route, scope, send)
    await receive()
    await relay.open()
    await first_of(relay.outward(), relay.inward(receive))


class _Relay:
    def __init__(self, channel: Channel, route: Route, scope: Any, send: Any) -> None:
        self._channel = channel
        self._route = route
        self._send = send
        path, _, query = route.target.decode("latin-1").partition("?")
        host, _, port = route.host.decode().partition(":")
        uri = WebSocketURI(False, host, int(port), path, query)
        self._inner = ClientProtocol(uri, subprotocols=scope["subprotocols"] or None, max_size=MAX_MESSAGE_BYTES)
        self._turn = asyncio.Lock()
        self._accepted = False
        # The message from inside that has not ended yet.
        self._message = bytearray()
        self._is_text = False
        self._has_room = False
        self._is_passing_large_message_in = False

    async def open(self) -> None:
        try:
            request = self._inner.connect()
            for name, value in self._route.headers:
                request.headers[name.decode()] = value.decode("latin-1")
            self._inner.send_request(request)
        except (ValueError, WebSocketException) as error:
            raise BadRequest(f"the request cannot be passed on: {error}") from None
        await self._flush()

    async def inward(self, receive: Any) -> None:
        while (message := await receive())["type"] == "websocket.receive":
            if self._inner.state is State.OPEN:
                if message.get("text") is None:
                    self._inner.send_binary(message["bytes"])
                else:
                    self._inner.send_text(message["text"].encode())
                self._is_passing_large_message_in = len(message.get("text") or message.get("bytes") or "") > SMALL_BYTES
                await self._flush()
                self._is_passing_large_message_in = False
            # It may be large, and the next may be long in coming.
            del message
        if self._inner.state is State.OPEN:
            self._inner.send_close(_sendable(message["code"]), message.get("reason") or "")
            await self._flush()

    async def outward(self) -> None:
        try:
            async for _, piece in self._channel.pieces():
                self._inner.receive_data(piece)
                if not await self._pass_on():
                    return
                await self._adjust_claim()
            await self._channel.result(Done)
            self._inner.receive_eof()
            if not await self._pass_on():
                return
        except (GuestError, MachineLost, UnicodeDecodeError):
            if not self._accepted:
                raise
        await self._give_up()

    async def _pass_on(self) -> bool:
        """False once there is no more to do."""
        await self._flush()
        for event in self._inner.events_received():
            if isinstance(event, Response) and not await self._answer(event):
                return False
            if isinstance(event, Frame) and event.opcode in (Opcode.TEXT, Opcode.BINARY, Opcode.CONT):
                await self._deliver(event)
        if close := self._inner.close_rcvd:
            await self._send({"type": "websocket.close", "code": _sendable(close.code), "reason": close.reason})
        elif self._inner.parser_exc or self._inner.handshake_exc:
            await self._give_up()
        return not (close or self._inner.parser_exc or self._inner.handshake_exc)

    async def _answer(self, response: Response) -> bool:
        if self._inner.state is State.OPEN or not self._inner.handshake_exc:
            self._accepted = True
            await self._send({"type": "websocket.accept", "subprotocol": self._inner.subprotocol})
        elif 400 <= response.status_code <= 599:
            await Answer(response.status_code, {"content-type": "text/plain"}, bytes(response.body)).send(self._send)
            return False
        return True

    async def _deliver(self, frame: Frame) -> None:
        if frame.opcode is not Opcode.CONT:
            self._is_text = frame.opcode is Opcode.TEXT
        self._message += frame.data
        if frame.fin:
            content = {"text": self._message.decode()} if self._is_text else {"bytes": bytes(self._message)}
            self._message.clear()
            await self._send({"type": "websocket.send", **content})

    async def _adjust_claim(self) -> None:
        """Hold room for as long as a large message is on its way out."""
        is_large = len(self._message) + len(self._inner.reader.buffer) > SMALL_BYTES
        if is_large and not self._has_room:
            await self._claim_room()
        elif not is_large:
            buffers.release()
        self._has_room = is_large
        await buffers.give_way()

    async def _claim_room(self) -> None:
        while not self._is_passing_large_message_in:
            with suppress(ApiError):
                await buffers.hold(MESSAGE_CLAIM_BYTES)
                return
        # That message holds room until the server inside takes it, which may first want to finish its own.
        buffers.overdraw(MESSAGE_CLAIM_BYTES)

    async def _give_up(self) -> None:
        if not self._accepted:
            raise ApiError(502, "the server inside did not accept a WebSocket")
        await self._send(
            {"type": "websocket.close", "code": CloseCode.BAD_GATEWAY, "reason": "the server inside broke off"}
        )

    async def _flush(self) -> None:
        async with self._turn:
            await self._channel.write(b"".join(self._inner.data_to_send()))


def _sendable(code: int) -> int:
    return code if code in EXTERNAL_CLOSE_CODES or 3000 <= code < 5000 else CloseCode.NORMAL_CLOSURE
