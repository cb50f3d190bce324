"""Parsing server-sent events."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple


class ServerEvent(NamedTuple):
    name: str
    id: str
    data: str


def parse(pieces: Iterable[bytes]) -> Iterator[ServerEvent]:
    """Works on bytes: splitting text would also break lines at U+2028 and its kin."""
    unended, data = b"", list[str]()
    name = id_ = ""
    for piece in pieces:
        *lines, unended = (unended + piece).split(b"\n")
        for line in lines:
            field, _, value = line.decode().partition(":")
            value = value.removeprefix(" ")
            if field == "data":
                data.append(value)
            elif field == "id":
                id_ = value
            elif field == "event":
                name = value
            elif not line:
                if data:
                    yield ServerEvent(name, id_, "\n".join(data))
                name, data = "", []
