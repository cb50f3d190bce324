"""The host's end of the link to a machine's agent.

The link is one byte stream that carries many channels, in the frames of `guest/wire.py`. The host opens a channel with
a request, data may then flow both ways, and the agent closes the channel with a result. Each direction has a window: a
sender stops when that much of its data is unread, and the reader gives it credit as it reads. So a slow reader of one
channel holds up no other.

The agent is not trusted, because a program may have taken it over. The size of a frame, the unread data of a channel,
the number of channels and the work in one turn of the event loop are all bounded, and each result is checked against
the type that the caller expects. An agent that breaks a rule loses its machine, and harms nothing else.
"""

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
# A path from the agent comes in hex, because a file's name need not be text.
Hex = Annotated[str, msgspec.Meta(pattern=r"^(?:[0-9a-f]{2})++$")]

# This is long, because many emulated guests may be starting Node at once.
_ANSWER_TIMEOUT_S = 90
# Each channel may hold a whole window of data.
_MAX_CHANNELS = 256
# A machine can send tiny frames faster than they can be read. Other work comes first after this many of them.
_FRAMES_PER_TURN = 256
# A channel's reader lets other work run after it has been busy for this long.
_TURN_S = 0.002
# The agent's own words end up in errors and logs, so they are cut to these lengths.
_MAX_ERROR_CHARACTERS = 200
_MAX_FAILURE_BYTES = 500


class MachineLost(Exception):
    """The machine died, hung or broke the protocol."""


class GuestError(Exception):
    """An operation failed inside the machine, which is still usable."""

    def __init__(self, message: str, errno: int) -> None:
        super().__init__(message)
        self.errno = errno


class Done(msgspec.Struct):
    """The result of an operation that has nothing to report but its success."""


class _Failure(msgspec.Struct):
    error: str | None = None
    errno: int = 0


class Channel:
    """One request to the agent, with its data and its result.

    Leaving its `with` block tells the agent to abandon the request, unless that has already ended.
    """

    def __init__(self, link: "Link", number: int) -> None:
        self._link = link
        self._number = number
        # The agent's data waits here, under the kinds of its frames.
        self._unread = Backlog[int]()
        # The agent has sent this much for which it has had no credit, and the second figure is the part that is read.
        self._uncredited_bytes = 0
        self._read_bytes = 0
        # The host may send this much more before it has to wait.
        self._credit_bytes = wire.WINDOW_BYTES
        self._result: bytes | None = None
        self._changed = asyncio.Event()
        self._is_overdue = False

    def __enter__(self) -> "Channel":
        return self

    def __exit__(self, *_: object) -> None:
        if self._number in self._link.channels:
            del self._link.channels[self._number]
            self.signal(wire.CLOSE)

    @property
    def closed(self) -> bool:
        """Return whether the agent has sent its result. Some of its data may still be unread."""
        return self._result is not None

    def signal(self, kind: int, payload: bytes = b"") -> None:
        """Send one frame, without regard to the window."""
        self._link.send(self._number, kind, payload)

    async def write(self, data: Payload) -> None:
        """Send data as fast as the window allows. Stop early if the agent closes the channel: `result` says why."""
        async for part in pieces_of(data):
            for start in range(0, len(part), wire.PIECE_BYTES):
                piece = part[start : start + wire.PIECE_BYTES]
                while self._credit_bytes < len(piece) and not self.closed:
                    await self._wait_for_change()
                if self.closed:
                    return
                self._credit_bytes -= len(piece)
                self.signal(wire.DATA, piece)

    async def pieces(self, max_bytes: int = wire.PIECE_BYTES) -> AsyncIterator[tuple[int, bytes]]:
        """Yield the agent's data, each piece with the kind of its frame, until the agent closes the channel."""
        busy_since = time.monotonic()
        while self._unread or not self.closed:
            if not self._unread:
                await self._wait_for_change()
                busy_since = time.monotonic()
                continue
            if time.monotonic() - busy_since > _TURN_S:
                await asyncio.sleep(0)
                busy_since = time.monotonic()
            kind, piece = self._unread.take(max_bytes)
            self._read_bytes += len(piece)
            if self._read_bytes >= wire.PIECE_BYTES:
                self._give_credit()
            yield kind, piece

    async def result(self, shape: type[T]) -> T:
        """Wait for the agent's result and return it as a `shape`. Raise GuestError if it reports a failure."""
        while self._result is None:
            await self._wait_for_change()
        try:
            failure = msgspec.json.decode(self._result, type=_Failure)
            if failure.error is not None:
                raise GuestError(failure.error[:_MAX_ERROR_CHARACTERS], failure.errno)
            return msgspec.json.decode(self._result, type=shape)
        except (ValueError, RecursionError) as error:
            raise MachineLost(f"the machine sent a malformed result: {str(error)[:_MAX_ERROR_CHARACTERS]}") from None

    def accept(self, kind: int, payload: bytes) -> None:
        """Take a frame from the agent. Raise BadFrame if the protocol does not allow it."""
        room_bytes = wire.WINDOW_BYTES - self._uncredited_bytes
        if kind in (wire.DATA, wire.STDERR) and 0 < len(payload) <= room_bytes:
            self._uncredited_bytes += len(payload)
            self._unread.add(kind, payload)
        elif kind == wire.CREDIT and len(payload) == wire.COUNT.size:
            [granted_bytes] = wire.COUNT.unpack(payload)
            self._credit_bytes = min(wire.WINDOW_BYTES, self._credit_bytes + granted_bytes)
        elif kind == wire.CLOSE:
            self._result = payload
            del self._link.channels[self._number]
        else:
            raise wire.BadFrame(f"an unexpected frame of kind {kind}")
        self.wake()

    def give_up(self) -> None:
        """Make every wait on this channel, now or later, raise MachineLost."""
        self._is_overdue = True
        self.wake()

    def wake(self) -> None:
        """Make those who wait on this channel look at it again."""
        self._changed.set()

    def _give_credit(self) -> None:
        self.signal(wire.CREDIT, wire.COUNT.pack(self._read_bytes))
        self._uncredited_bytes -= self._read_bytes
        self._read_bytes = 0

    async def _wait_for_change(self) -> None:
        if self._link.failure:
            raise MachineLost(self._link.failure)
        if self._is_overdue:
            raise MachineLost(f"the machine did not answer within {_ANSWER_TIMEOUT_S} s")
        self._changed.clear()
        await self._changed.wait()


class Link(asyncio.Protocol):
    """The connection to one agent, and the channels that are open on it."""

    def __init__(self) -> None:
        self._parser = wire.Parser()
        self._numbers = itertools.count(1)
        self._outbox: list[bytes] = []
        self._transport: asyncio.Transport | None = None
        self._is_paused = False
        self.channels: dict[int, Channel] = {}
        # This says why the link has ended, and is empty while it works.
        self.failure = ""
        self.ended = asyncio.Event()

    @classmethod
    async def over(cls, connection: socket.socket) -> "Link":
        """Return a link that takes over a connected Unix socket."""
        _, link = await asyncio.get_running_loop().create_unix_connection(cls, sock=connection)
        return link

    def open(self, op: str, **request: object) -> Channel:
        """Send a request for the agent's operation `op`, and return its channel. It has no time limit."""
        if len(self.channels) >= _MAX_CHANNELS:
            raise GuestError(
                f"the machine has its limit of {_MAX_CHANNELS} commands, transfers and connections", errno.EAGAIN
            )
        number = next(self._numbers)
        channel = Channel(self, number)
        self.channels[number] = channel
        self.send(number, wire.OPEN, msgspec.json.encode({"op": op, **request}))
        return channel

    @asynccontextmanager
    async def request(self, op: str, **request: object) -> AsyncIterator[Channel]:
        """Open a channel that has a time limit. Once that has passed, waiting on the channel raises MachineLost."""
        with self.open(op, **request) as channel:
            timer = asyncio.get_running_loop().call_later(_ANSWER_TIMEOUT_S, channel.give_up)
            try:
                yield channel
            finally:
                timer.cancel()

    async def call(self, op: str, shape: type[T], **request: object) -> T:
        """Make a request that carries no data, and return its result as a `shape`."""
        async with self.request(op, **request) as channel:
            return await channel.result(shape)

    def send(self, number: int, kind: int, payload: bytes) -> None:
        """Queue a frame. The frames of one turn of the event loop go out together, so that the agent wakes once."""
        if not self._outbox:
            asyncio.get_running_loop().call_soon(self._flush)
        self._outbox.append(wire.frame(number, kind, payload))

    def close(self, reason: str) -> None:
        """End the link, so that every wait on it raises MachineLost with the first reason that was given."""
        if not self.failure:
            self.failure = reason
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
                    reason = payload[:_MAX_FAILURE_BYTES].decode(errors="replace")
                    self.close(reason or "the machine failed")
                elif channel := self.channels.get(number):
                    channel.accept(kind, payload)
        except wire.BadFrame as error:
            self.close(f"the machine broke the protocol: {error}")
        else:
            self._pace_reading(more_frames_wait=len(frames) == _FRAMES_PER_TURN)

    def _pace_reading(self, *, more_frames_wait: bool) -> None:
        """Read no more while frames wait in the parser, and go on with those in the loop's next turn."""
        if self._transport is None:
            return
        if more_frames_wait:
            asyncio.get_running_loop().call_soon(self.data_received, b"")
            if not self._is_paused:
                self._transport.pause_reading()
        elif self._is_paused:
            self._transport.resume_reading()
        self._is_paused = more_frames_wait

    def _flush(self) -> None:
        frames = self._outbox
        self._outbox = []
        if self._transport:
            self._transport.write(b"".join(frames))
