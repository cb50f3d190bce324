"""Tells the sound records of a block from the damaged ones.

A record is, in little-endian order:

    4 bytes   its size; the top bit says whether it has headers
    8 bytes   its sequence; the top two bits mark a deletion
    8 bytes   its time
    2 bytes   the size of its subject
              the subject, and with headers 4 bytes for their size
              the headers and the message
    8 bytes   the checksum
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

from vulcan.server.log_files.checksums import Checksums

_HEAD = struct.Struct("<IQQH")
_HAS_HEADERS = 1 << 31
_CHECKSUM_BYTES = 8
_SMALLEST_RECORD = _HEAD.size + _CHECKSUM_BYTES
# A record starts with a head and one of Vulcan's subjects, or it is a deletion, which has no subject.
_LIKELY_START = re.compile(rb"(?=.{21}\x00(?:vulcan\.|\$O\.)|\x1e\x00\x00\x00.{16}\x00\x00)", re.DOTALL)


class Piece(NamedTuple):
    """A stretch of a block: either whole, sound records, or bytes that hold none."""

    offset: int
    content: bytes
    is_sound: bool

    @property
    def is_one_record(self) -> bool:
        return _size_at(self.content, 0) == len(self.content)


class Block:
    def __init__(self, name: str, content: bytes, checksums: Checksums) -> None:
        """`name` is the stream's name, a hyphen and the block's number."""
        self._name = name
        self._content = content
        self._checksums = checksums

    def pieces(self) -> list[Piece]:
        """Cut the block into sound and damaged pieces, in order."""
        self._checksums.load(self._name, self._content)
        pieces, start = [], 0
        while start < len(self._content):
            end = self._checksums.sound_until(start)
            is_sound = end > start
            if not is_sound:
                end = self._next_sound_record(start)
            pieces.append(Piece(start, self._content[start:end], is_sound))
            start = end
        return pieces

    def with_size_mended(self, damaged: Piece) -> bytes | None:
        """Return the piece as one sound record, if only its size was hit. The checksum does not cover the size."""
        for flag in (_HAS_HEADERS, 0):
            record = struct.pack("<I", len(damaged.content) | flag) + damaged.content[4:]
            self._checksums.load(self._name, record)
            if self._checksums.sound_until(0) == len(record):
                return record
        return None

    def is_torn_write(self, last: Piece) -> bool:
        """Whether the block's last piece is what a crash leaves of a write that was never acknowledged."""
        if len(last.content) < _SMALLEST_RECORD or last.content.endswith(bytes(_CHECKSUM_BYTES)):
            return True
        return _size_at(last.content, 0) > len(last.content) and self.with_size_mended(last) is None

    def _next_sound_record(self, damaged_at: int) -> int:
        for start in self._candidates(damaged_at):
            if start == len(self._content) or self._checksums.sound_until(start) > start:
                return start
        return len(self._content)

    def _candidates(self, damaged_at: int) -> Iterator[int]:
        # The record's own size comes first, because a user's blob may hold something that looks like a record.
        own_end = damaged_at + _size_at(self._content, damaged_at)
        if damaged_at < own_end <= len(self._content) and not self._has_start_between(damaged_at, own_end):
            yield own_end
        for found in _LIKELY_START.finditer(self._content, damaged_at + 1):
            yield found.start()

    def _has_start_between(self, start: int, end: int) -> bool:
        """Whether sound records lead from inside the stretch to its end, which shows that its size is wrong."""
        inner = (found.start() for found in _LIKELY_START.finditer(self._content, start + 1, end))
        return any(self._checksums.sound_until(each) >= end for each in inner)


def subject_in(damaged: Piece) -> str:
    """Return the subject at the start of a damaged piece, as far as it can be read. It may itself be wrong."""
    if len(damaged.content) < _HEAD.size:
        return ""
    *_, subject_size = _HEAD.unpack_from(damaged.content)
    subject = damaged.content[_HEAD.size : _HEAD.size + min(subject_size, 400)]
    found = re.match(rb"[\w.$=-]*", subject)
    return found[0].decode() if found else ""


def _size_at(content: bytes, offset: int) -> int:
    return int.from_bytes(content[offset : offset + 4], "little") & ~_HAS_HEADERS
