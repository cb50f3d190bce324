"""Finds the damage in a data directory's streams, and takes it out of their files."""

import os
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec
from msgspec import Struct

from vulcan.server.data_directory import write_durably
from vulcan.server.log_files.blocks import Block, Piece, subject_in
from vulcan.server.log_files.checksums import Checksums
from vulcan.server.log_files.damage import DAMAGED_FOLDER, Damage

# The other streams hold only what running processes write again by themselves.
_STREAMS = ("VULCAN_EVENTS", "VULCAN_LOGS", "OBJ_VULCAN_BLOBS", "VULCAN_SPENT")
_DESCRIPTION, _DESCRIPTION_CHECKSUM = "meta.inf", "meta.sum"
# A revocation says in three places what it is, so one of these outlives a flipped bit.
_SIGNS_OF_A_KEY = (b"vulcan.events.key.", b"key.created", b"key.revoked")


class _Checked(Struct, frozen=True, array_like=True):
    """A block as it was when it was last found sound."""

    size: int
    modified_ns: int
    at: float


class _Memory(Struct):
    # By path, relative to the data directory.
    blocks: dict[str, _Checked] = {}
    # By stream: its last sound description, to put back if that file is damaged.
    descriptions: dict[str, bytes] = {}


class StreamFiles:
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
        changed, unchanged = self._blocks_by_change(in_use)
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
        block = self._read_block(path)
        sound = [each.content if each.is_sound else block.with_size_mended(each) or b"" for each in block.pieces()]
        # Without its index, NATS reads the blocks themselves.
        (path.parent / "index.db").unlink(missing_ok=True)
        write_durably(path, b"".join(sound))

    def can_mend(self, file: str) -> bool:
        path = self._directory / file
        return path.name != _DESCRIPTION or path.parent.name in self._memory.descriptions

    def _folders(self) -> list[Path]:
        folders = (self._directory / "jetstream/$G/streams" / name for name in _STREAMS)
        return [folder for folder in folders if folder.is_dir()]

    def _damaged_descriptions(self) -> Iterator[Damage]:
        """NATS leaves out a stream whose description is damaged, and Vulcan would then make an empty one."""
        for folder in self._folders():
            description, checksum = (_read_if_there(folder / name) for name in (_DESCRIPTION, _DESCRIPTION_CHECKSUM))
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

    def _blocks_by_change(self, in_use: bool) -> tuple[list[Path], list[Path]]:
        """Return the blocks that have changed since their last check, and the others, the longest unchecked first."""
        earlier, self._memory.blocks = self._memory.blocks, {}
        changed, unchanged = [], []
        for folder in self._folders():
            blocks = _blocks_of(folder)
            for path in blocks[:-1] if in_use else blocks:
                with suppress(FileNotFoundError):
                    details, checked = path.stat(), earlier.get(self._name(path))
                    if checked and (checked.size, checked.modified_ns) == (details.st_size, details.st_mtime_ns):
                        self._memory.blocks[self._name(path)] = checked
                        unchanged.append(path)
                    else:
                        changed.append(path)
        return changed, sorted(unchanged, key=lambda path: self._memory.blocks[self._name(path)].at)

    def _check_block(self, path: Path) -> list[Damage]:
        self._memory.blocks.pop(self._name(path), None)
        try:
            details, block = path.stat(), self._read_block(path)
        except FileNotFoundError:
            # A running NATS has dropped it.
            return []
        pieces = block.pieces()
        damaged = [each for each in pieces if not each.is_sound]
        if not damaged:
            self._memory.blocks[self._name(path)] = _Checked(details.st_size, details.st_mtime_ns, time.time())
            return []
        end_of_stream = pieces[-1] if path == _blocks_of(path.parents[1])[-1] else None
        if damaged[-1] is end_of_stream and block.is_torn_write(end_of_stream):
            self._keep_torn_write(path, damaged.pop())
        return [self._describe(path, block, each, ends_stream=each is end_of_stream) for each in damaged]

    def _describe(self, path: Path, block: Block, piece: Piece, *, ends_stream: bool) -> Damage:
        subject = subject_in(piece)
        could_be_a_key = any(sign in piece.content for sign in _SIGNS_OF_A_KEY) or b'"kind":"' not in piece.content
        return Damage(
            stream=path.parents[1].name,
            file=self._name(path),
            offset=piece.offset,
            size_bytes=len(piece.content),
            subject=subject,
            loses_messages=block.with_size_mended(piece) is None,
            ends_stream=ends_stream,
            is_one_other_event=piece.is_one_record and not could_be_a_key,
        )

    def _keep_torn_write(self, path: Path, piece: Piece) -> None:
        """NATS will cut it off. It is kept in case the log turns out to have acknowledged it after all."""
        copy = self._directory / DAMAGED_FOLDER / f"{path.parents[1].name}-{path.stem}-from-{piece.offset}.torn"
        with suppress(OSError):
            write_durably(copy, piece.content)

    def _read_block(self, path: Path) -> Block:
        return Block(f"{path.parents[1].name}-{path.stem}", path.read_bytes(), self._checksums)

    def _name(self, path: Path) -> str:
        return os.path.relpath(path, self._directory)


def _blocks_of(folder: Path) -> list[Path]:
    return sorted((path for path in folder.glob("msgs/*.blk") if path.stem.isdigit()), key=lambda path: int(path.stem))


def _read_if_there(path: Path) -> bytes:
    return path.read_bytes() if path.exists() else b""
