"""uvicorn's WebSocket protocol, with bounds on the memory and the time that a client's messages take.

A message's size is known only at its end. So as soon as one is no longer small, reading stops until room for the
largest possible message is reserved in the buffers. The room is released when the handler asks for its next message.

One read from the socket may hold tens of thousands of frames. So it is parsed in slices, and other tasks run between
them.
"""

import asyncio
import time
from typing import Any

from uvicorn.protocols.websockets.websockets_sansio_impl import WebSocketsSansIOProtocol
from websockets.frames import CloseCode, Frame

from vulcan.api.http.buffers import PATIENCE_S, SMALL_BYTES, Buffers, Reservation
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import CALLER
from vulcan.api.http.protocol import MAX_MESSAGE_BYTES

# At its end, a message is in memory both as it came and decoded.
MESSAGE_ROOM_BYTES = 2 * MAX_MESSAGE_BYTES
# A fragment is counted as this much beside its data, so that empty ones count too.
_FRAGMENT_OVERHEAD_BYTES = 64
_PARSED_AT_ONCE_BYTES = 4 << 10
_TURN_S = 0.002


def is_large(message: Any) -> bool:
    """Return whether an ASGI message of a WebSocket carries enough text or bytes to count in the buffers."""
    content = message.get("bytes")
    if not content:
        content = message.get("text")
    return content is not None and len(content) > SMALL_BYTES


class BoundedWebSocket(WebSocketsSansIOProtocol):
    """One WebSocket connection. uvicorn makes the instances, so the server sets `buffers` in a subclass."""

    buffers: Buffers

    _reservation: Reservation | None = None
    # The task that waits for the reservation's room, for as long as it waits.
    _reserving: asyncio.Task[None] | None = None
    _unparsed = memoryview(b"")
    # The size of the current message's fragments, other than the first.
    _later_fragments_bytes = 0
    _has_had_message = False

    def data_received(self, data: bytes) -> None:
        is_parsing = bool(self._unparsed)
        self._unparsed = memoryview(bytes(self._unparsed) + data)
        if not is_parsing:
            self._parse()

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()
        super().connection_lost(exc)

    def handle_cont(self, event: Frame) -> None:
        self._later_fragments_bytes += len(event.data) + _FRAGMENT_OVERHEAD_BYTES
        super().handle_cont(event)

    def handle_ping(self) -> None:
        if self.writable.is_set():
            super().handle_ping()
        else:
            # Drop the pong, since those for a client that does not read would pile up.
            self.conn.data_to_send()

    def send_receive_event_to_app(self) -> None:
        self._later_fragments_bytes = 0
        self._has_had_message = True
        super().send_receive_event_to_app()

    async def receive(self) -> Any:
        # A handler that asks for a message has finished with the one before.
        if self.queue.empty() and self._unfinished_bytes() <= SMALL_BYTES and not self._reserving:
            self._release()
        message = await super().receive()
        self._adjust_reading()
        return message

    async def send(self, message: Any) -> None:
        await super().send(message)
        # The sender's reservation must last until the message has left.
        if is_large(message):
            await self.writable.wait()

    def _parse(self) -> None:
        """Parse what has been received, for one turn of the event loop."""
        turn_ends_at = time.monotonic() + _TURN_S
        while self._unparsed and time.monotonic() < turn_ends_at:
            if self.transport.is_closing():
                return
            data = bytes(self._unparsed[:_PARSED_AT_ONCE_BYTES])
            self._unparsed = self._unparsed[_PARSED_AT_ONCE_BYTES:]
            super().data_received(data)
            self._reserve_if_large()
        if self._unparsed:
            self.loop.call_soon(self._parse)
        else:
            # Even an empty view would keep the whole of what was read in memory.
            self._unparsed = memoryview(b"")
        self._adjust_reading()

    def _adjust_reading(self) -> None:
        """Read from the socket only while nothing waits to be parsed, to get room, or to be taken by the handler."""
        if self.transport.is_closing():
            return
        if self._unparsed or self._reserving or self.read_paused:
            self.transport.pause_reading()
        else:
            self.transport.resume_reading()

    def _unfinished_bytes(self) -> int:
        """Return how much has arrived of the message that has not ended yet."""
        first_fragment_bytes = len(self.frames[0]) if self.frames else 0
        return first_fragment_bytes + self._later_fragments_bytes + len(self.conn.reader.buffer)

    def _reserve_if_large(self) -> None:
        unfinished_bytes = self._unfinished_bytes()
        if unfinished_bytes <= SMALL_BYTES or self.transport.is_closing():
            return
        caller = self.scope["state"].get(CALLER)
        # The first message may be the credential, which the handler need not have checked when the second arrives.
        if not caller and not self._has_had_message:
            self._fail(CloseCode.MESSAGE_TOO_BIG, f"a message before authentication exceeds {SMALL_BYTES} bytes")
        elif unfinished_bytes > MESSAGE_ROOM_BYTES:
            self._fail(CloseCode.MESSAGE_TOO_BIG, "a message has too many fragments")
        elif self._reservation is None:
            self._reservation = Reservation(self.buffers, caller.tenant if caller else "")
            self._reserving = self.loop.create_task(self._wait_for_room(self._reservation))

    async def _wait_for_room(self, reservation: Reservation) -> None:
        try:
            await self.buffers.resize(reservation, MESSAGE_ROOM_BYTES, PATIENCE_S)
        except ApiError as refusal:
            self._fail(CloseCode.TRY_AGAIN_LATER, str(refusal))
            return
        self._reserving = None
        # The message may have ended within what had already been read.
        if self._unfinished_bytes() <= SMALL_BYTES:
            self._release()
        self._adjust_reading()

    def _release(self) -> None:
        if self._reserving:
            self._reserving.cancel()
            self._reserving = None
        if self._reservation:
            self.buffers.release(self._reservation)
            self._reservation = None

    def _fail(self, code: CloseCode, reason: str) -> None:
        """Send a close frame, and close the connection without waiting for the client's."""
        self.conn.fail(code, reason)
        self.transport.write(b"".join(self.conn.data_to_send()))
        self.close_sent = True
        self.transport.close()
