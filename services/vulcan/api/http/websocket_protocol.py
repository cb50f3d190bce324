"""Bounds what arrives on a WebSocket: large messages take room in the buffers, and floods of frames take turns."""

import asyncio
import time
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import CloseCode, Frame

from vulcan.api.http.buffers import PATIENCE_S, SMALL_BYTES, Buffers, Claim
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import CALLER
from vulcan.api.http.protocol import MAX_MESSAGE_BYTES

# A message's size is known only at its end, when it is in memory both as it came and decoded.
MESSAGE_CLAIM_BYTES = 2 * MAX_MESSAGE_BYTES
# What a fragment takes beside its data, so that empty ones count too.
_FRAGMENT_BYTES = 64
# One read from the socket may hold tens of thousands of frames.
_PARSED_AT_ONCE_BYTES = 4 << 10
_TURN_S = 0.002


class BoundedWebSocket(WebSocketsSansIOProtocol):
    buffers: Buffers

    _claim: Claim | None = None
    _claiming: asyncio.Task[None] | None = None
    _unparsed = memoryview(b"")
    _fragments_bytes = 0
    _has_had_message = False

    def data_received(self, data: bytes) -> None:
        is_parsing = bool(self._unparsed)
        self._unparsed = memoryview(bytes(self._unparsed) + data)
        if not is_parsing:
            self._parse()

    def _parse(self) -> None:
        """Parse what has been received, for one turn of the event loop."""
        turn_ends_at = time.monotonic() + _TURN_S
        while self._unparsed and time.monotonic() < turn_ends_at:
            if self.transport.is_closing():
                return
            data, self._unparsed = self._unparsed[:_PARSED_AT_ONCE_BYTES], self._unparsed[_PARSED_AT_ONCE_BYTES:]
            super().data_received(bytes(data))
            self._claim_if_large()
        if self._unparsed:
            self.loop.call_soon(self._parse)
        else:
            # Even an empty view would keep the whole of what was read.
            self._unparsed = memoryview(b"")
        self._adjust_reading()

    def _adjust_reading(self) -> None:
        if self.transport.is_closing():
            return
        if self._unparsed or self._claiming or self.read_paused:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def _claim_if_large(self) -> None:
        if self._unfinished_bytes() <= SMALL_BYTES or self.transport.is_closing():
            return
        caller = self.scope["state"].get(CALLER)
        if not (caller or self._has_had_message):
            self._fail(CloseCode.MESSAGE_TOO_BIG, f"a message before authentication exceeds {SMALL_BYTES} bytes")
        elif self._unfinished_bytes() > MESSAGE_CLAIM_BYTES:
            self._fail(CloseCode.MESSAGE_TOO_BIG, "a message has too many fragments")
        elif self._claim is None:
            self._claim = Claim(self.buffers, caller.tenant if caller else "")
            self._claiming = self.loop.create_task(self._wait_for_room(self._claim))

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()
        super().connection_lost(exc)

    def handle_cont(self, event: Frame) -> None:
        self._fragments_bytes += len(event.data) + _FRAGMENT_BYTES
        super().handle_cont(event)

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:
            # The pongs for a client that does not read would pile up.
            self.conn.data_to_send()

    def send_receive_event_to_app(self) -> None:
        self._fragments_bytes = 0
        self._has_had_message = True
        super().send_receive_event_to_app()

    async def receive(self) -> Any:
        # A handler that asks for a message has finished with the one before.
        if self.queue.empty() and self._unfinished_bytes() <= SMALL_BYTES and not self._claiming:
            self._release()
        message = await super().receive()
        self._adjust_reading()
        return message

    async def send(self, message: Any) -> None:
        await super().send(message)
        # The sender's claim must last until the message has left.
        if len(message.get("bytes") or message.get("text") or "") > SMALL_BYTES:
            await self.writable.wait()

    def _unfinished_bytes(self) -> int:
        first_fragment_bytes = len(self.frames[0]) if self.frames else 0
        return first_fragment_bytes + self._fragments_bytes + len(self.conn.reader.buffer)

    async def _wait_for_room(self, claim: Claim) -> None:
        try:
            await self.buffers.resize(claim, MESSAGE_CLAIM_BYTES, PATIENCE_S)
        except ApiError as refusal:
            self._fail(CloseCode.TRY_AGAIN_LATER, str(refusal))
            return
        self._claiming = None
        if self._unfinished_bytes() <= SMALL_BYTES:
            self._release()
        self._adjust_reading()

    def _release(self) -> None:
        if self._claiming:
            self._claiming.cancel()
        if self._claim:
            self.buffers.release(self._claim)
        self._claim = self._claiming = None

    def _fail(self, code: CloseCode, reason: str) -> None:
        self.conn.fail(code, reason)
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = True
        self.transport.close()
