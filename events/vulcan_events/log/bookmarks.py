"""Named places in the event log, kept so that a reader need not start from the beginning."""

from vulcan_events.log.stream import Stream, subject

PREFIX = "vulcan.bookmarks"


class Bookmarks:
    def __init__(self, stream: Stream, log_identity: str) -> None:
        self._stream = stream
        self._log_identity = log_identity

    async def get(self, name: str) -> int:
        message = await self._stream.last(subject(PREFIX, self._log_identity, name))
        return int(message.data) if message and message.data.isdigit() else 0

    async def set(self, name: str, sequence: int) -> None:
        await self._stream.append(subject(PREFIX, self._log_identity, name), b"%d" % sequence)
