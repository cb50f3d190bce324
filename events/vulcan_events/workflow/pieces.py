"""Writes a change that is too large for one event as staged pieces of its JSON, and reads it back.

One call that encodes or decodes all of a large change would hold the interpreter's lock for too long, and would need
several copies of it in memory. So both directions go one record at a time.
"""

import codecs
import json
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import msgspec

from vulcan_events.envelope import Fact
from vulcan_events.workflow.facts import Attempt, Edited, Staged

# A piece may double when it is escaped as a JSON string, and a message must stay under 1 MiB.
_PIECE_BYTES = 240_000
# A change of up to this size is recorded as one event.
_WHOLE_BYTES = 500_000
# A change without records, and with no more ids and attempts than this, may be encoded in one call.
_FEW_PARTS = 100
_encode = msgspec.json.Encoder().encode
_decode_at = json.JSONDecoder().raw_decode


def in_pieces(change: Edited) -> Iterator[Fact]:
    """Yield the facts that record the change: itself if it fits, or else its pieces and the fact that ends them."""
    if _is_plainly_small(change):
        yield change
        return
    unsent = bytearray()
    index = 0
    max_unsent_bytes = _WHOLE_BYTES
    # The decoder carries a character that a cut has split over to the next piece.
    decoder = codecs.getincrementaldecoder("utf-8")()
    for part in _encoded(change):
        unsent += part
        while len(unsent) > max_unsent_bytes:
            yield Staged(index, decoder.decode(unsent[:_PIECE_BYTES]))
            del unsent[:_PIECE_BYTES]
            index += 1
            max_unsent_bytes = _PIECE_BYTES
    if index == 0:
        yield change
        return
    yield Staged(index, decoder.decode(unsent, final=True))
    yield type(change)(header=change.header, staged=True)


def _is_plainly_small(change: Edited) -> bool:
    if change.put:
        return False
    parts = len(change.attempts) + sum(map(len, change.deleted.values())) + sum(map(len, change.statuses.values()))
    return parts <= _FEW_PARTS and len(_encode(change)) <= _WHOLE_BYTES


def _encoded(change: Edited) -> Iterator[bytes]:
    """Yield the JSON of a change, in parts that have at most one record each."""
    yield b'{"header":%s' % _encode(change.header)
    for field in ("put", "deleted", "statuses"):
        yield b',"%s":{' % field.encode()
        for position, (name, items) in enumerate(getattr(change, field).items()):
            if position:
                yield b","
            yield b"%s:[" % _encode(name)
            yield from _with_commas(map(_encode, items))
            yield b"]"
        yield b"}"
    yield b',"attempts":{'
    yield from _with_commas(b'"%d":%s' % (job_id, _encode(attempt)) for job_id, attempt in change.attempts.items())
    yield b"}}"


def _with_commas(parts: Iterable[bytes]) -> Iterator[bytes]:
    for position, part in enumerate(parts):
        if position:
            yield b","
        yield part


def from_pieces(texts: deque[str], to_record: Callable[[str, Any], object]) -> Edited:
    """Read a change, and take each piece out of `texts` as it is used. Raises ValueError if it cannot be read.

    `to_record` is given the kind and the plain value of each record, and returns the record.
    """
    reader = _Reader(texts)
    put: dict[str, list[Any]] = {}
    attempts: dict[int, Attempt] = {}
    other_fields: dict[str, Any] = {}
    for field in reader.members():
        if field == "put":
            for kind in reader.members():
                put[kind] = [to_record(kind, each) for each in reader.elements()]
        elif field == "attempts":
            for job_id in reader.members():
                attempts[int(job_id)] = msgspec.convert(reader.value(), Attempt)
        else:
            other_fields[field] = reader.value()
    return msgspec.structs.replace(msgspec.convert(other_fields, Edited), put=put, attempts=attempts)


class _Reader:
    """A reader of JSON that comes in pieces. It joins only as much text as the value that it is reading needs."""

    def __init__(self, texts: deque[str]) -> None:
        self._texts = texts
        self._text = ""
        self._at = 0

    def members(self) -> Iterator[str]:
        """Yield each name of an object. The caller reads its value before asking for the next."""
        for _ in self._items("{", "}"):
            name = self.value()
            if not isinstance(name, str):
                raise ValueError("expected the name of a field")
            self._expect(":")
            yield name

    def elements(self) -> Iterator[Any]:
        """Yield each value of a list."""
        for _ in self._items("[", "]"):
            yield self.value()

    def value(self) -> Any:
        """Read one whole value, with as many further pieces as that takes."""
        self._peek()
        while True:
            try:
                value, end = _decode_at(self._text, self._at)
            except ValueError:
                if not self._texts:
                    raise
            else:
                # A number at the very end may go on in the next piece.
                if end < len(self._text) or not self._texts:
                    self._at = end
                    return value
            self._read_on()

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        """Pass the brackets and commas of a list or object, and yield wherever an item begins."""
        self._expect(opening)
        is_first = True
        while self._peek() != closing:
            if not is_first:
                self._expect(",")
            is_first = False
            yield
        self._expect(closing)

    def _expect(self, mark: str) -> None:
        if self._peek() != mark:
            raise ValueError(f"expected {mark!r}")
        self._at += 1

    def _peek(self) -> str:
        """Move to the next character that is not white space, and return it."""
        while True:
            if self._at == len(self._text):
                self._read_on()
            elif self._text[self._at].isspace():
                self._at += 1
            else:
                return self._text[self._at]

    def _read_on(self) -> None:
        """At least double the unread text, so that all the tries at one long value cost twice its length at most."""
        if not self._texts:
            raise ValueError("its pieces end too early")
        parts = [self._text[self._at :]]
        wanted = len(parts[0])
        while self._texts and wanted >= 0:
            parts.append(self._texts.popleft())
            wanted -= len(parts[-1])
        self._text = "".join(parts)
        self._at = 0
