"""Compares a program's output with the expected one, and describes the first difference.

Either may be far larger than memory. So each is read as a stream, from which what does not count has been taken out.
If the two streams are not equal, they are read once more line by line, to find the place. All of this blocks.
"""

import io
import math
import os
import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING, NamedTuple

from vulcan.buffering.spool import PIECE_BYTES, Payload, blocking_pieces_of

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_LONGEST_LINE_BYTES = 64 << 10
_SHOWN_BYTES = 60
# So much of a long line is shown before the place at which it differs.
_CONTEXT_BYTES = 20
_NUMBER = re.compile(rb"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")

_Reading = Callable[[Payload], Iterator[bytes]]


class Difference(NamedTuple):
    # Such as "line 3".
    place: str
    # What each output has there, in words for people.
    expected: str
    got: str


def first_difference(got: Payload, expected: Payload, compare: str, tolerance: float = 0) -> Difference | None:
    """Return the first place at which two outputs differ in a way that counts for `compare`, if there is one."""
    reading, unit = _READINGS[compare]
    if _are_equal(_open(reading, got), _open(reading, expected)):
        return None
    number = 1
    is_continued = False
    for ours, theirs in zip_longest(_lines(reading, got), _lines(reading, expected), fillvalue=b""):
        may_be_close = compare == "tolerance" and not is_continued
        if ours != theirs and not (may_be_close and _are_close(ours, theirs, tolerance)):
            if compare != "exact":
                ours, theirs = _without_line_end(ours), _without_line_end(theirs)
            start = max(0, len(os.path.commonprefix([ours, theirs])) - _CONTEXT_BYTES)  # noqa: RUF071
            return Difference(f"{unit} {number}", _excerpt(theirs, start), _excerpt(ours, start))
        is_continued = not ours.endswith(b"\n")
        if not is_continued:
            number += 1
    return None


def _as_lines(output: Payload) -> Iterator[bytes]:
    """Yield the output without blanks at the ends of lines and without empty lines at its end. CR is a blank.

    White space is held back until text follows it. Of that, only the line ends and the blanks after the last count.
    """
    line_ends = 0
    blanks_from = 0
    offset = 0
    has_text = False
    for piece in blocking_pieces_of(output):
        text = piece.strip()
        text_from = len(piece) - len(piece.lstrip())
        if b"\n" in piece[:text_from]:
            line_ends += piece.count(b"\n", 0, text_from)
            blanks_from = offset + piece.rindex(b"\n", 0, text_from) + 1
        if text:
            for start in range(0, line_ends, PIECE_BYTES):
                yield b"\n" * min(PIECE_BYTES, line_ends - start)
            yield from blocking_pieces_of(output, blanks_from, offset + text_from)
            yield b"\n".join(map(bytes.rstrip, text.split(b"\n")))
            has_text = True
            text_to = text_from + len(text)
            line_ends = piece.count(b"\n", text_to)
            blanks_from = offset + max(text_to, piece.rfind(b"\n") + 1)
        offset += len(piece)
    if has_text:
        yield b"\n"


def _as_tokens(output: Payload) -> Iterator[bytes]:
    """Yield the output's words, with a line end after each."""
    is_in_token = False
    for piece in blocking_pieces_of(output):
        if is_in_token and piece[:1].isspace():
            yield b"\n"
        is_in_token = not piece[-1:].isspace()
        tokens = piece.split()
        yield b"\n".join(tokens)
        if tokens and not is_in_token:
            yield b"\n"
    if is_in_token:
        yield b"\n"


_READINGS: dict[str, tuple[_Reading, str]] = {
    "lines": (_as_lines, "line"),
    "exact": (blocking_pieces_of, "line"),
    "tokens": (_as_tokens, "token"),
    "tolerance": (_as_tokens, "token"),
}


class _Pieces(io.RawIOBase):
    """A file whose content comes from an iterator."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = filter(None, pieces)
        self._unread = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if not self._unread:
            self._unread = memoryview(next(self._pieces, b""))
        target = memoryview(buffer)
        count = min(len(target), len(self._unread))
        target[:count] = self._unread[:count]
        self._unread = self._unread[count:]
        return count


def _open(reading: _Reading, output: Payload) -> io.BufferedIOBase:
    return io.BufferedReader(_Pieces(reading(output)))


def _lines(reading: _Reading, output: Payload) -> Iterator[bytes]:
    """Yield the lines with their ends. A very long one comes in parts."""
    return iter(partial(_open(reading, output).readline, _LONGEST_LINE_BYTES), b"")


def _are_equal(first: io.BufferedIOBase, second: io.BufferedIOBase) -> bool:
    while piece := first.read(PIECE_BYTES):
        if piece != second.read(PIECE_BYTES):
            return False
    return not second.read(1)


def _are_close(got: bytes, expected: bytes, tolerance: float) -> bool:
    """Return whether two tokens are numbers whose absolute or relative difference is within the tolerance."""
    if not all(token.endswith(b"\n") and _NUMBER.fullmatch(token[:-1]) for token in (got, expected)):
        return False
    wanted = float(expected)
    # In binary, 0.3 - 0.2 is not quite 0.1. That must not decide a case which lies just on the bound.
    allowed = tolerance * max(1, abs(wanted)) * (1 + 1e-9)
    return math.isfinite(wanted) and abs(float(got) - wanted) <= allowed


def _without_line_end(line: bytes) -> bytes:
    """Take off a line's end, unless it has nothing else. Then it could not be told from the end of the output."""
    return line.removesuffix(b"\n") or line


def _excerpt(line: bytes, start: int) -> str:
    if not line:
        return "the end of the output"
    if line == b"\n":
        return "an empty line"
    shown = repr(line[start : start + _SHOWN_BYTES].decode(errors="replace"))
    before = "..." if start else ""
    after = "..." if len(line) > start + _SHOWN_BYTES else ""
    return f"{before}{shown}{after}"
