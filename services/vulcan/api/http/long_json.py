"""JSON that is encoded piece by piece, so that a large answer is never whole in memory.

Put `long_list`, `long_text` or `long_base64` anywhere in what you give to `streaming.as_json`, in place of the value.

The content is then encoded in two steps. `outline` encodes all that is short, at once, and leaves a gap for each long
value. `filled` yields that outline, and makes each long value's pieces when it comes to its gap.
"""

import base64
import codecs
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Iterable
from typing import TypeVar

import msgspec

from vulcan.text.slices import slices_of
from vulcan_events.long_work import paced

T = TypeVar("T")

# JSON may escape one character as six bytes.
_CHARACTERS_AT_ONCE = 8 << 10
_PIECE_BYTES = 32 << 10
# No JSON holds this byte, so it can mark the place of a long value.
_GAP = b"\0"


class LongValue:
    """A JSON value whose encoding is made while it is sent. It can be sent once."""

    def __init__(self, pieces: AsyncIterable[bytes]) -> None:
        self.pieces = pieces


def long_list(items: Iterable[object] | AsyncIterable[object]) -> LongValue:
    """Return a list whose items are taken and encoded one at a time. They may hold long values themselves."""

    async def pieces() -> AsyncIterator[bytes]:
        yield b"["
        separator = b""
        async for item in _each(items):
            yield separator
            async for piece in encode(item):
                yield piece
            separator = b","
        yield b"]"

    return LongValue(pieces())


def long_text(parts: Iterable[str] | AsyncIterable[str]) -> LongValue:
    """Return the string that these parts add up to."""

    async def pieces() -> AsyncIterator[bytes]:
        yield b'"'
        async for part in _each(parts):
            for piece in slices_of(part, _CHARACTERS_AT_ONCE):
                quoted = msgspec.json.encode(piece)
                yield quoted[1:-1]
        yield b'"'

    return LongValue(pieces())


def text(whole: str) -> str | LongValue:
    """Return a string as it is if it is short, and otherwise as a long value."""
    return whole if len(whole) <= _CHARACTERS_AT_ONCE else long_text([whole])


def long_base64(parts: Iterable[bytes] | AsyncIterable[bytes]) -> LongValue:
    """Return the base64 of the bytes that these parts add up to."""

    async def pieces() -> AsyncIterator[bytes]:
        yield b'"'
        left_over = b""
        async for part in _each(parts):
            for data in slices_of(part, _PIECE_BYTES):
                pending = left_over + data
                # Base64 encodes groups of three bytes, and would pad an unfinished one.
                end_of_groups = len(pending) - len(pending) % 3
                left_over = pending[end_of_groups:]
                yield base64.b64encode(pending[:end_of_groups])
        yield base64.b64encode(left_over) + b'"'

    return LongValue(pieces())


async def decoded(parts: Iterable[bytes] | AsyncIterable[bytes]) -> AsyncIterator[str]:
    """Yield the text of UTF-8 that may be cut anywhere. What is invalid is replaced."""
    decoder = codecs.getincrementaldecoder("utf-8")("replace")
    async for part in _each(parts):
        for data in slices_of(part, _CHARACTERS_AT_ONCE):
            yield decoder.decode(data)
    yield decoder.decode(b"", final=True)


def outline(content: object) -> tuple[bytes, list[LongValue]]:
    """Return the JSON of `content` with a gap for each long value, and those values."""
    long_values: list[LongValue] = []

    def leave_gap(value: object) -> msgspec.Raw:
        if not isinstance(value, LongValue):
            raise TypeError(f"{type(value).__name__} cannot be encoded as JSON")
        long_values.append(value)
        return msgspec.Raw(_GAP)

    return msgspec.json.encode(content, enc_hook=leave_gap), long_values


async def filled(encoded: bytes, long_values: list[LongValue]) -> AsyncIterator[bytes]:
    """Yield an outline with its gaps filled."""
    *before_gaps, ending = encoded.split(_GAP)
    for before, value in zip(before_gaps, long_values, strict=True):
        yield before
        async for piece in value.pieces:
            yield piece
    yield ending


def encode(content: object) -> AsyncIterator[bytes]:
    """Yield the JSON of `content` in pieces, which may be very small."""
    encoded, long_values = outline(content)
    return filled(encoded, long_values)


async def gathered(pieces: AsyncIterable[bytes]) -> AsyncGenerator[bytes, None]:
    """Join small pieces into ones that are worth sending."""
    pending = bytearray()
    async for piece in pieces:
        pending += piece
        if len(pending) >= _PIECE_BYTES:
            yield bytes(pending)
            pending.clear()
    if pending:
        yield bytes(pending)


def _each(items: Iterable[T] | AsyncIterable[T]) -> AsyncIterable[T]:
    """Return the items for `async for`. A long loop over a plain iterable lets other tasks run."""
    return items if isinstance(items, AsyncIterable) else paced(items)
