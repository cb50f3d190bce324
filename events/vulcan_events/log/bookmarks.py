"""Named places in the event log, kept so that a reader need not start from the beginning."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import msgspec

from vulcan_events.log.errors import Conflict, LogUnavailable
from vulcan_events.log.stream import Message, Stream, subject

PREFIX = "vulcan.bookmarks"
_MAX_CONFLICTS = 20

T = TypeVar("T")


class Bookmarks:
    def __init__(self, stream: Stream, log_identity: str) -> None:
        self._stream = stream
        self._log_identity = log_identity

    async def get(self, name: str, start: T) -> T:
        """Return the stored place, or `start` unless something of its type is stored."""
        return _decoded(await self._stream.last(self._subject(name)), start)

    async def set(self, name: str, place: object) -> None:
        await self._stream.append(self._subject(name), msgspec.json.encode(place))

    async def change(self, name: str, start: T, change: Callable[[T], T]) -> None:
        """Change a place that several processes keep. `change` may be called again."""
        for _ in range(_MAX_CONFLICTS):
            message = await self._stream.last(self._subject(name))
            before = _decoded(message, start)
            if (after := change(before)) == before:
                return
            with suppress(Conflict):
                await self._stream.append(
                    self._subject(name), msgspec.json.encode(after), after=message.seq if message else 0
                )
                return
        raise LogUnavailable(f"the bookmark {name} is being changed by too many processes at once")

    def _subject(self, name: str) -> str:
        return subject(PREFIX, self._log_identity, name)


def _decoded(message: Message | None, start: T) -> T:
    if message:
        with suppress(ValueError):
            return msgspec.json.decode(message.data, type=type(start))
    return start
