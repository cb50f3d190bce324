"""Caches compiled programs and tenants' uploads on a node's disk. The least recently used are removed first."""

import asyncio
import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

import msgspec

from vulcan.buffering.spool import PIECE_BYTES, OpenFile, Payload, Stored, blocking_pieces_of
from vulcan.catalog.plans import Build
from vulcan_events.long_work import in_thread

_DIGEST_BYTES = 32


def build_key(tenant: str, build: Build) -> str:
    """Return the name of a build's product. This reads all of the source, which must still be in memory."""
    # Compiled code is specific to the processor, and a home directory may be shared between hosts.
    identity = msgspec.msgpack.encode([tenant, os.uname().nodename, build], order="deterministic")
    return hashlib.sha256(identity).hexdigest()


class DiskCache:
    """A directory with a file for each entry, which holds the SHA-256 digest of the content and then the content.

    An entry that is damaged, or that cannot be read or written, is only a miss. Each time that a tenth of the allowed
    size has been added, the cache is trimmed to nine tenths.
    """

    def __init__(self, directory: Path, max_bytes: int) -> None:
        self._directory = directory
        self._trim_after_bytes = max_bytes // 10
        self._trim_to_bytes = max_bytes * 9 // 10
        # What earlier processes have left is unknown, so the first addition trims.
        self._added_bytes = max_bytes

    async def get(self, tenant: str, key: str) -> Payload | None:
        """Return a cached content. A large one stays on disk, where it can be read even once its entry has gone."""
        with suppress(OSError), (self._directory / key).open("rb") as entry:
            # The time of modification says when the entry was last used.
            os.utime(entry.fileno())
            expected_digest = entry.read(_DIGEST_BYTES)
            size_bytes = os.fstat(entry.fileno()).st_size - _DIGEST_BYTES
            content: Payload
            if size_bytes <= PIECE_BYTES:
                content = entry.read()
                digest = hashlib.sha256(content).digest()
            else:
                content = Stored(OpenFile(os.dup(entry.fileno())), _DIGEST_BYTES, size_bytes)
                digest = await in_thread(tenant, lambda: _digest(content))
            if digest == expected_digest:
                return content
        return None

    async def put(self, tenant: str, key: str, content: Payload) -> None:
        with suppress(OSError):
            if isinstance(content, Stored):
                await in_thread(tenant, lambda: self._write(key, content))
            else:
                self._write(key, content)
            self._added_bytes += len(content)
            if self._added_bytes > self._trim_after_bytes:
                self._added_bytes = 0
                await asyncio.to_thread(self._trim)

    def _write(self, key: str, content: Payload) -> None:
        self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        # Someone may be reading the entry, so it is replaced and not written over. Trimming removes a leftover.
        descriptor, unfinished = tempfile.mkstemp(dir=self._directory)
        with open(descriptor, "wb") as entry:
            entry.write(_digest(content))
            entry.writelines(blocking_pieces_of(content))
        os.replace(unfinished, self._directory / key)

    def _trim(self) -> None:
        entries = []
        for entry in os.scandir(self._directory):
            with suppress(FileNotFoundError):
                details = entry.stat()
                entries.append((details.st_mtime, details.st_size, entry.path))
        newest_first = sorted(entries, reverse=True)
        total_bytes = 0
        for _, size_bytes, path in newest_first:
            total_bytes += size_bytes
            if total_bytes > self._trim_to_bytes:
                Path(path).unlink(missing_ok=True)


def _digest(content: Payload) -> bytes:
    digest = hashlib.sha256()
    for piece in blocking_pieces_of(content):
        digest.update(piece)
    return digest.digest()
