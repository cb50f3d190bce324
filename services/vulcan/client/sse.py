"""Parsing server-sent events."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class ServerEvent(NamedTuple):
    name: str
    id: str
    data: str


class Parser:
    """Works on bytes: splitting text would also break lines at U+2028 and its kin."""

    def __init__(self, last_id: str = "") -> None:
        # Where to resume. A message without data moves it too.
        self.last_id = self._id = last_id
        self._unended, self._name, self._data = b"", "", list[str]()

    def feed(self, piece: bytes) -> Iterator[ServerEvent]:
        *lines, self._unended = (self._unended + piece).split(b"\n")
        for line in lines:
            field, _, value = line.decode().partition(":")
            value = value.removeprefix(" ")
            if field == "data":
                self._data.append(value)
            elif field == "id":
                self._id = value
            elif field == "event":
                self._name = value
            elif not line:
                self.last_id, name, data, self._name, self._data = self._id, self._name, self._data, "", []
                if data:
                    yield ServerEvent(name, self._id, "\n".join(data))


def parse(pieces: Iterable[bytes]) -> Iterator[ServerEvent]:
    parser = Parser()
    return (event for piece in pieces for event in parser.feed(piece))
