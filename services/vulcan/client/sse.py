"""Parses server-sent events."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class ServerEvent(NamedTuple):
    name: str
    id: str
    data: str


class Parser:
    """An incremental parser of one stream.

    It splits bytes rather than text, because Python would also break text into lines at characters such as U+2028.
    """

    def __init__(self, last_id: str = "") -> None:
        # A broken stream resumes after this id, which is that of the last whole message, even of one without data.
        self.last_id = last_id
        self._partial_line = b""
        # These are the fields of the message that is being read. An id holds until another one comes.
        self._id = last_id
        self._name = ""
        self._data: list[str] = []

    def feed(self, piece: bytes) -> Iterator[ServerEvent]:
        """Take the next bytes of the stream, and yield the events that they complete."""
        *lines, self._partial_line = (self._partial_line + piece).split(b"\n")
        for line in lines:
            if line:
                self._read_field(line.decode())
            elif event := self._end_message():
                yield event

    def _read_field(self, line: str) -> None:
        field, _, value = line.partition(":")
        value = value.removeprefix(" ")
        if field == "data":
            self._data.append(value)
        elif field == "id":
            self._id = value
        elif field == "event":
            self._name = value

    def _end_message(self) -> ServerEvent | None:
        """Return the event that has been read, or None if the message had no data."""
        event = ServerEvent(self._name, self._id, "\n".join(self._data)) if self._data else None
        self.last_id = self._id
        self._name = ""
        self._data = []
        return event


def parse(pieces: Iterable[bytes]) -> Iterator[ServerEvent]:
    """Yield the events of a stream that arrives in pieces."""
    parser = Parser()
    for piece in pieces:
        yield from parser.feed(piece)
