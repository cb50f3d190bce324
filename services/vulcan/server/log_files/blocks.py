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

from vulcan.server.log_files.checksums import CHECKSUM_BYTES, Checksums

_HEAD = struct.Struct("<IQQH")
_SIZE_BYTES = 4
_HAS_HEADERS = 1 << 31
_SMALLEST_RECORD_BYTES = _HEAD.size + CHECKSUM_BYTES
_MAX_SUBJECT_BYTES = 400
_SUBJECT = re.compile(rb"[\w.$=-]*")
_LIKELY_START = re.compile(
    rb"""(?=
        # A head that ends with a subject size below 256, and then one of Vulcan's subjects or an object store's.
        .{21} \x00 (?: vulcan\. | \$O\. )
        # Or a deletion, which takes 30 bytes and has no subject.
        | \x1e\x00\x00\x00 .{16} \x00\x00
    )""",
    re.DOTALL | re.VERBOSE,
)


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
        pieces = []
        start = 0
        while start < len(self._content):
            end = self._checksums.sound_until(start)
            is_sound = end > start
            if not is_sound:
                end = self._next_sound_record(start)
            pieces.append(Piece(start, self._content[start:end], is_sound))
            start = end
        return pieces

    def salvage(self) -> bytes:
        """Return the block's content without the damage that cannot be mended."""
        saved = []
        for piece in self.pieces():
            if piece.is_sound:
                saved.append(piece.content)
            elif mended := self.with_size_mended(piece):
                saved.append(mended)
        return b"".join(saved)

    def with_size_mended(self, damaged: Piece) -> bytes | None:
        """Return the piece as one sound record, if only its size was hit. The checksum does not cover the size."""
        for flag in (_HAS_HEADERS, 0):
            record = struct.pack("<I", len(damaged.content) | flag) + damaged.content[_SIZE_BYTES:]
            self._checksums.load(self._name, record)
            if self._checksums.sound_until(0) == len(record):
                return record
        return None

    def is_torn_write(self, last: Piece) -> bool:
        """Return whether the block's last piece is what a crash leaves of a write that was never acknowledged."""
        ends_in_zeros = last.content.endswith(bytes(CHECKSUM_BYTES))
        if len(last.content) < _SMALLEST_RECORD_BYTES or ends_in_zeros:
            return True
        is_cut_short = _size_at(last.content, 0) > len(last.content)
        return is_cut_short and self.with_size_mended(last) is None

    def _next_sound_record(self, damaged_at: int) -> int:
        """Return the offset of the first sound record after the damage, or the block's end if there is none."""
        for start in self._possible_starts(damaged_at):
            if start == len(self._content) or self._checksums.sound_until(start) > start:
                return start
        return len(self._content)

    def _possible_starts(self, damaged_at: int) -> Iterator[int]:
        """Yield the offsets at which the record after a damaged one may start, the likeliest first."""
        # The record's own size comes first, because a user's blob may hold something that looks like a record.
        own_end = damaged_at + _size_at(self._content, damaged_at)
        if damaged_at < own_end <= len(self._content) and not self._has_start_between(damaged_at, own_end):
            yield own_end
        for found in _LIKELY_START.finditer(self._content, damaged_at + 1):
            yield found.start()

    def _has_start_between(self, start: int, end: int) -> bool:
        """Return whether sound records lead from inside the stretch to its end, which shows that its size is wrong."""
        inner_starts = (found.start() for found in _LIKELY_START.finditer(self._content, start + 1, end))
        return any(self._checksums.sound_until(inner) >= end for inner in inner_starts)


def subject_in(damaged: Piece) -> str:
    """Return the subject at the start of a damaged piece, as far as it can be read. It may itself be wrong."""
    if len(damaged.content) < _HEAD.size:
        return ""
    *_, subject_size = _HEAD.unpack_from(damaged.content)
    subject = damaged.content[_HEAD.size : _HEAD.size + min(subject_size, _MAX_SUBJECT_BYTES)]
    found = _SUBJECT.match(subject)
    return found[0].decode() if found else ""


def _size_at(content: bytes, offset: int) -> int:
    """Return the size that the record at `offset` claims to have."""
    return int.from_bytes(content[offset : offset + _SIZE_BYTES], "little") & ~_HAS_HEADERS
