"""The stdin of an exec that stays open, for its client to write to while it runs."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import suppress

from vulcan_events.aggregate import Refused

# So much may wait for the command to read it, which makes this the most for one write too.
MAX_UNREAD_BYTES = 1 << 20
_PATIENCE_S = 10


class StdinFull(Exception):
    """The command is not reading its stdin. Nothing of the write was taken, so it may be tried again."""


class OpenStdin:
    """A bounded buffer between a client's writes and a command. A write is taken whole or not at all."""

    def __init__(self) -> None:
        self._unread = bytearray()
        self._changed = asyncio.Event()
        self.closed = False

    async def write(self, data: bytes, *, close: bool) -> None:
        """Add data, and with `close` end the input. Wait a while for room, and raise StdinFull if none comes."""
        with suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_S):
                while not self.closed and not self._has_room_for(data):
                    await self._changed.wait()
        if self.closed and data:
            raise Refused("the exec's stdin has been closed")
        if not self._has_room_for(data):
            raise StdinFull(f"the command has not read its earlier input within {_PATIENCE_S} s; send this again")
        self._unread += data
        if close:
            self.closed = True
        self._wake()

    def abandon(self) -> None:
        """Drop what is unread and refuse any more, since the command has ended."""
        self._unread.clear()
        self.closed = True
        self._wake()

    async def pieces(self) -> AsyncGenerator[bytes, None]:
        """Yield what is written, until the input has ended."""
        while self._unread or not self.closed:
            if not self._unread:
                await self._changed.wait()
                continue
            piece = bytes(self._unread)
            self._unread.clear()
            self._wake()
            yield piece

    def _has_room_for(self, data: bytes) -> bool:
        return len(self._unread) + len(data) <= MAX_UNREAD_BYTES

    def _wake(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()
