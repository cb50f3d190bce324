"""Named places in the event log, kept so that a reader need not start from the beginning."""

from contextlib import suppress
from typing import TypeVar

import msgspec

from vulcan_events.log.stream import Stream, subject

PREFIX = "vulcan.bookmarks"
T = TypeVar("T")


class Bookmarks:
    def __init__(self, stream: Stream, log_identity: str) -> None:
        self._stream = stream
        self._log_identity = log_identity

    async def get(self, name: str, start: T) -> T:
        """`start`, unless something of its type is stored."""
        if message := await self._stream.last(subject(PREFIX, self._log_identity, name)):
            with suppress(ValueError):
                return msgspec.json.decode(message.data, type=type(start))
        return start

    async def set(self, name: str, place: object) -> None:
        await self._stream.append(subject(PREFIX, self._log_identity, name), msgspec.json.encode(place))
