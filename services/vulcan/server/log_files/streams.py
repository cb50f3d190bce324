"""Finds the damage in a data directory's streams, and takes it out of their files.

A stream's folder holds its blocks, as `msgs/NUMBER.blk`, and its *description*, which is its configuration. To check
every block at each start would take too long for a large log. So the file `checked.json` remembers when each block was
last found sound, and a check covers those that have changed since, and then as many of the others as there is time for.
"""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from vulcan.server.log_files.blocks import Block, Piece, subject_in
from vulcan.server.log_files.checksums import Checksums
from vulcan.server.log_files.damage import DAMAGED_FOLDER, STREAMS_FOLDER, Damage
from vulcan.server.private_files import write_durably

# The other streams hold only what running processes write again by themselves.
_STREAMS = ("VULCAN_EVENTS", "VULCAN_LOGS", "OBJ_VULCAN_BLOBS", "VULCAN_SPENT")
_DESCRIPTION = "meta.inf"
_DESCRIPTION_CHECKSUM = "meta.sum"
# A revocation says in three places what it is, so one of these outlives a flipped bit.
_SIGNS_OF_A_KEY = (b"vulcan.events.key.", b"key.created", b"key.revoked")
_SIGN_OF_AN_EVENT = b'"kind":"'


class _Checked(Struct, frozen=True, array_like=True):
    """A block as it was when it was last found sound."""

    size: int
    modified_ns: int
    checked_at: float

    def matches(self, details: os.stat_result) -> bool:
        return self.size == details.st_size and self.modified_ns == details.st_mtime_ns


class _Memory(Struct):
    """What earlier checks have found, as it is stored in `checked.json`."""

    # The key is the block's path, relative to the data directory.
    blocks: dict[str, _Checked] = {}
    # This holds each stream's last sound description, to put back if that file is damaged.
    descriptions: dict[str, bytes] = {}


class StreamFiles:
    """The files of the streams in one data directory."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._checksums = Checksums()
        self._memory_path = directory / "checked.json"
        self._memory = _Memory()
        with suppress(OSError, ValueError):
            self._memory = msgspec.json.decode(self._memory_path.read_bytes(), type=_Memory)

    def check(self, recheck_s: float, *, in_use: bool = False) -> list[Damage]:
        """Check every block that has changed, and then for `recheck_s` those that were checked longest ago.

        While NATS has the files `in_use`, what it may be writing at this moment is left out.
        """
        found = [] if in_use else list(self._damaged_descriptions())
        changed, unchanged = self._blocks_by_change(in_use=in_use)
        for path in changed:
            found += self._check_block(path)
        deadline = time.monotonic() + recheck_s
        for path in unchanged:
            if time.monotonic() > deadline:
                break
            found += self._check_block(path)
        # A full disk must not keep the server from starting. The blocks are then checked again next time.
        with suppress(OSError):
            write_durably(self._memory_path, msgspec.json.encode(self._memory))
        return found

    def mend(self, file: str) -> None:
        """Rewrite a damaged file with all that is sound in it."""
        path = self._directory / file
        if path.name == _DESCRIPTION:
            self._put_description_back(path.parent)
            return
        salvaged = self._read_block(path).salvage()
        # Without its index, NATS reads the blocks themselves.
        (path.parent / "index.db").unlink(missing_ok=True)
        write_durably(path, salvaged)

    def can_mend(self, file: str) -> bool:
        """Return whether `mend` would work. A block can always be mended, and a description only from a copy."""
        path = self._directory / file
        if path.name == _DESCRIPTION:
            return path.parent.name in self._memory.descriptions
        return True

    def _folders(self) -> list[Path]:
        folders = (self._directory / STREAMS_FOLDER / name for name in _STREAMS)
        return [folder for folder in folders if folder.is_dir()]

    def _damaged_descriptions(self) -> Iterator[Damage]:
        """Yield the damage to the descriptions of streams that hold messages, and remember the sound descriptions.

        NATS leaves out a stream whose description is damaged, and Vulcan would then make an empty one.
        """
        for folder in self._folders():
            description = _read_if_there(folder / _DESCRIPTION)
            checksum = _read_if_there(folder / _DESCRIPTION_CHECKSUM)
            if checksum == self._checksum_of(folder.name, description):
                self._memory.descriptions[folder.name] = description
            elif any(block.stat().st_size for block in _blocks_of(folder)):
                yield Damage(stream=folder.name, file=self._name(folder / _DESCRIPTION), loses_messages=False)

    def _put_description_back(self, folder: Path) -> None:
        description = self._memory.descriptions[folder.name]
        write_durably(folder / _DESCRIPTION, description)
        write_durably(folder / _DESCRIPTION_CHECKSUM, self._checksum_of(folder.name, description))

    def _checksum_of(self, stream: str, description: bytes) -> bytes:
        self._checksums.load(stream, description)
        return self._checksums.of_all().hex().encode()

    def _blocks_by_change(self, *, in_use: bool) -> tuple[list[Path], list[Path]]:
        """Return the blocks that have changed since their last check, and the others, the longest unchecked first.

        The memory is left with only those others.
        """
        remembered = self._memory.blocks
        self._memory.blocks = {}
        changed: list[Path] = []
        unchanged: list[Path] = []
        for path in self._blocks_to_check(in_use=in_use):
            try:
                details = path.stat()
            except FileNotFoundError:
                continue
            checked = remembered.get(self._name(path))
            if checked and checked.matches(details):
                self._memory.blocks[self._name(path)] = checked
                unchanged.append(path)
            else:
                changed.append(path)
        unchanged.sort(key=lambda path: self._memory.blocks[self._name(path)].checked_at)
        return changed, unchanged

    def _blocks_to_check(self, *, in_use: bool) -> Iterator[Path]:
        for folder in self._folders():
            blocks = _blocks_of(folder)
            if in_use:
                # NATS appends to the last block.
                blocks = blocks[:-1]
            yield from blocks

    def _check_block(self, path: Path) -> list[Damage]:
        """Return the damage in one block. If there is none, remember that."""
        self._memory.blocks.pop(self._name(path), None)
        try:
            details = path.stat()
            block = self._read_block(path)
        except FileNotFoundError:
            # A running NATS has dropped it.
            return []
        pieces = block.pieces()
        damaged = [piece for piece in pieces if not piece.is_sound]
        if not damaged:
            self._memory.blocks[self._name(path)] = _Checked(details.st_size, details.st_mtime_ns, time.time())
            return []
        is_last_block = path == _blocks_of(_folder_of(path))[-1]
        found = []
        for piece in damaged:
            ends_stream = is_last_block and piece is pieces[-1]
            if ends_stream and block.is_torn_write(piece):
                self._save_torn_write(path, piece)
            else:
                found.append(self._describe(path, block, piece, ends_stream=ends_stream))
        return found

    def _describe(self, path: Path, block: Block, piece: Piece, *, ends_stream: bool) -> Damage:
        return Damage(
            stream=_folder_of(path).name,
            file=self._name(path),
            offset=piece.offset,
            size_bytes=len(piece.content),
            subject=subject_in(piece),
            loses_messages=block.with_size_mended(piece) is None,
            ends_stream=ends_stream,
            is_one_other_event=piece.is_one_record and not _could_be_of_a_key(piece),
        )

    def _save_torn_write(self, path: Path, piece: Piece) -> None:
        """Copy aside what NATS will cut off, in case the log turns out to have acknowledged it after all."""
        copy = self._directory / DAMAGED_FOLDER / f"{_block_name(path)}-from-{piece.offset}.torn"
        with suppress(OSError):
            write_durably(copy, piece.content)

    def _read_block(self, path: Path) -> Block:
        return Block(_block_name(path), path.read_bytes(), self._checksums)

    def _name(self, path: Path) -> str:
        """Return the path relative to the data directory, which is how a `Damage` and the memory name a file."""
        return os.path.relpath(path, self._directory)


def _could_be_of_a_key(piece: Piece) -> bool:
    """Return whether a damaged piece shows signs of a key's event, or is too damaged to show that it is an event."""
    if any(sign in piece.content for sign in _SIGNS_OF_A_KEY):
        return True
    return _SIGN_OF_AN_EVENT not in piece.content


def _blocks_of(folder: Path) -> list[Path]:
    """Return the blocks in a stream's folder, oldest first."""
    blocks = [path for path in folder.glob("msgs/*.blk") if path.stem.isdigit()]
    return sorted(blocks, key=lambda path: int(path.stem))


def _folder_of(block: Path) -> Path:
    """Return the folder of a block's stream, which has the stream's name."""
    return block.parents[1]


def _block_name(block: Path) -> str:
    """Return the name from which NATS derives the key of a block's checksums."""
    return f"{_folder_of(block).name}-{block.stem}"


def _read_if_there(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""
