"""Named places in the event log, stored so that a reader need not start from the beginning.

A place is any JSON value. The log's identity is part of each subject, so a log that was made again has no bookmarks.
"""

from collections.abc import Callable
from typing import TypeVar

import msgspec

from vulcan_events.log.stream import Message, Stream, subject

PREFIX = "vulcan.bookmarks"
_MAX_CONFLICTS = 20

T = TypeVar("T")


class Bookmarks:
    """The bookmarks of one event log."""

    def __init__(self, stream: Stream, log_identity: str) -> None:
        self._stream = stream
        self._log_identity = log_identity

    async def get(self, name: str, start: T) -> T:
        """Return the stored place, or `start` unless something of its type is stored."""
        return _decode(await self._stream.last(self._subject(name)), start)

    async def set(self, name: str, place: object) -> None:
        """Store a place, whatever was stored before."""
        await self._stream.append(self._subject(name), msgspec.json.encode(place))

    async def change(self, name: str, start: T, change: Callable[[T], T]) -> None:
        """Store what `change` makes of a place that several processes write. `change` may be called several times."""

        def decide(message: Message | None) -> T | None:
            before = _decode(message, start)
            after = change(before)
            return None if after == before else after

        await self._stream.update(
            self._subject(name),
            decide,
            max_conflicts=_MAX_CONFLICTS,
            if_contended=f"the bookmark {name} is being changed by too many processes at once",
        )

    def _subject(self, name: str) -> str:
        return subject(PREFIX, self._log_identity, name)


def _decode(message: Message | None, start: T) -> T:
    if message is None:
        return start
    try:
        return msgspec.json.decode(message.data, type=type(start))
    except ValueError:
        return start
