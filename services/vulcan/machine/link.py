"""The host's end of the link to a machine's agent. The agent is untrusted: all it sends is bounded."""

import asyncio
import errno
import itertools
import socket
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Annotated, TypeVar, cast

import msgspec

from vulcan.buffering.backlog import Backlog
from vulcan.buffering.spool import Payload, pieces_of
from vulcan.guest import wire

T = TypeVar("T")
Hex = Annotated[str, msgspec.Meta(pattern=r"^(?:[0-9a-f]{2})++$")]

# Long, because many emulated guests may be starting Node at once.
_ANSWER_TIMEOUT_S = 90
# Each may hold a window of data.
_MAX_CHANNELS = 256
# A machine can send tiny frames faster than they can be read. Other work comes first after this many of them.
_FRAMES_PER_TURN = 256
# A channel's reader lets other work run after it has been busy for this long.
_TURN_S = 0.002


class MachineLost(Exception):
    """The machine died, hung or broke the protocol."""


class GuestError(Exception):
    """An operation failed inside the machine, which is still usable."""

    def __init__(self, message: str, errno: int) -> None:
        super().__init__(message)
        self.errno = errno


class Done(msgspec.Struct):
    """A result that says nothing more."""


class _Failure(msgspec.Struct):
    error: str | None = None
    errno: int = 0


class Channel:
    def __init__(self, link: "Link", number: int) -> None:
        self._link = link
        self._number = number
        self._unread = Backlog[int]()
        self._unacknowledged = 0
        self._consumed = 0
        self._credit = wire.WINDOW_BYTES
        self._result: bytes | None = None
        self._changed = asyncio.Event()
        self._is_overdue = False

    def __enter__(self) -> "Channel":
        return self

    def __exit__(self, *_: object) -> None:
        if self._link.channels.pop(self._number, None):
            self.signal(wire.CLOSE)

    @property
    def closed(self) -> bool:
        return self._result is not None

    def signal(self, kind: int, payload: bytes = b"") -> None:
        self._link.send(self._number, kind, payload)

    async def write(self, data: Payload) -> None:
        """Stops early where the agent has closed the channel; `result` then says why."""
        async for part in pieces_of(data):
            for start in range(0, len(part), wire.PIECE_BYTES):
                piece = part[start : start + wire.PIECE_BYTES]
                while self._credit < len(piece) and self._result is None:
                    await self._change()
                if self._result is not None:
                    return
                self._credit -= len(piece)
                self.signal(wire.DATA, piece)

    async def pieces(self, max_bytes: int = wire.PIECE_BYTES) -> AsyncIterator[tuple[int, bytes]]:
        """Yield the agent's data, each piece with the kind of its frame, until the agent closes the channel."""
        busy_since = time.monotonic()
        while self._unread or self._result is None:
            if not self._unread:
                await self._change()
                busy_since = time.monotonic()
                continue
            if time.monotonic() - busy_since > _TURN_S:
                await asyncio.sleep(0)
                busy_since = time.monotonic()
            kind, piece = self._unread.take(max_bytes)
            self._consumed += len(piece)
            if self._consumed >= wire.PIECE_BYTES:
                self.signal(wire.CREDIT, wire.COUNT.pack(self._consumed))
                self._unacknowledged -= self._consumed
                self._consumed = 0
            yield kind, piece

    async def result(self, shape: type[T]) -> T:
        while self._result is None:
            await self._change()
        try:
            failure = msgspec.json.decode(self._result, type=_Failure)
            if failure.error is not None:
                raise GuestError(failure.error[:200], failure.errno)
            return msgspec.json.decode(self._result, type=shape)
        except (ValueError, RecursionError) as error:
            raise MachineLost(f"the machine sent a malformed result: {str(error)[:200]}") from None

    def accept(self, kind: int, payload: bytes) -> None:
        if kind in (wire.DATA, wire.STDERR) and 0 < len(payload) <= wire.WINDOW_BYTES - self._unacknowledged:
            self._unacknowledged += len(payload)
            self._unread.add(kind, payload)
        elif kind == wire.CREDIT and len(payload) == wire.COUNT.size:
            self._credit = min(wire.WINDOW_BYTES, self._credit + wire.COUNT.unpack(payload)[0])
        elif kind == wire.CLOSE:
            self._result = payload
            del self._link.channels[self._number]
        else:
            raise wire.BadFrame(f"an unexpected frame of kind {kind}")
        self.wake()

    def give_up(self) -> None:
        self._is_overdue = True
        self.wake()

    def wake(self) -> None:
        self._changed.set()

    async def _change(self) -> None:
        if self._link.failure:
            raise MachineLost(self._link.failure)
        if self._is_overdue:
            raise MachineLost(f"the machine did not answer within {_ANSWER_TIMEOUT_S} s")
        self._changed.clear()
        await self._changed.wait()


class Link(asyncio.Protocol):
    def __init__(self) -> None:
        self._parser = wire.Parser()
        self._numbers = itertools.count(1)
        self._outbox: list[bytes] = []
        self._transport: asyncio.Transport | None = None
        self._is_paused = False
        self.channels: dict[int, Channel] = {}
        self.failure = ""
        self.ended = asyncio.Event()

    @classmethod
    async def over(cls, connection: socket.socket) -> "Link":
        return (await asyncio.get_running_loop().create_unix_connection(cls, sock=connection))[1]

    def open(self, op: str, **request: object) -> Channel:
        if len(self.channels) >= _MAX_CHANNELS:
            raise GuestError(
                f"the machine has its limit of {_MAX_CHANNELS} commands, transfers and connections", errno.EAGAIN
            )
        number = next(self._numbers)
        self.channels[number] = Channel(self, number)
        self.send(number, wire.OPEN, msgspec.json.encode({"op": op, **request}))
        return self.channels[number]

    @asynccontextmanager
    async def request(self, op: str, **request: object) -> AsyncIterator[Channel]:
        """Open a channel that must be done with soon. After that time, waiting on it raises MachineLost."""
        with self.open(op, **request) as channel:
            timer = asyncio.get_running_loop().call_later(_ANSWER_TIMEOUT_S, channel.give_up)
            try:
                yield channel
            finally:
                timer.cancel()

    async def call(self, op: str, shape: type[T], **request: object) -> T:
        async with self.request(op, **request) as channel:
            return await channel.result(shape)

    def send(self, number: int, kind: int, payload: bytes) -> None:
        # Frames of one turn go out together, so that the agent wakes once.
        if not self._outbox:
            asyncio.get_running_loop().call_soon(self._flush)
        self._outbox.append(wire.frame(number, kind, payload))

    def close(self, reason: str) -> None:
        self.failure = self.failure or reason
        self.ended.set()
        if self._transport:
            self._transport.abort()
            self._transport = None
        for channel in self.channels.values():
            channel.wake()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)

    def connection_lost(self, exc: Exception | None) -> None:
        self.close("the machine died")

    def data_received(self, data: bytes) -> None:
        try:
            frames = self._parser.feed(data, _FRAMES_PER_TURN)
            for number, kind, payload in frames:
                if number == wire.FAILURE_CHANNEL:
                    self.close(payload[:500].decode(errors="replace") or "the machine failed")
                elif channel := self.channels.get(number):
                    channel.accept(kind, payload)
        except wire.BadFrame as error:
            self.close(f"the machine broke the protocol: {error}")
        else:
            self._pause_reading(len(frames) == _FRAMES_PER_TURN)

    def _pause_reading(self, frames_wait: bool) -> None:
        """Read no more while frames wait in the parser, and go on with those in the loop's next turn."""
        if self._transport is None:
            return
        if frames_wait:
            asyncio.get_running_loop().call_soon(self.data_received, b"")
        if frames_wait and not self._is_paused:
            self._transport.pause_reading()
        elif self._is_paused and not frames_wait:
            self._transport.resume_reading()
        self._is_paused = frames_wait

    def _flush(self) -> None:
        frames, self._outbox = self._outbox, []
        if self._transport:
            self._transport.write(b"".join(frames))
