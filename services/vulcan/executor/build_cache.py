"""Compiled programs on disk, by tenant and source. The least recently used go first."""

import hashlib
import os
from contextlib import suppress
from pathlib import Path

import msgspec

from vulcan.executor.runtimes.base import Build

_DIGEST_BYTES = 32


class BuildCache:
    """A cache that cannot be read or written is only a miss."""

    def __init__(self, directory: Path, max_bytes: int) -> None:
        self._directory = directory
        self._max_bytes = max_bytes
        self._added_bytes = max_bytes

    def key(self, tenant: str, build: Build) -> str:
        # Compiled code is specific to the processor, and a home directory may be shared between hosts.
        identity = msgspec.msgpack.encode([tenant, os.uname().nodename, build], order="deterministic")
        return hashlib.sha256(identity).hexdigest()

    def get(self, key: str) -> bytes | None:
        with suppress(OSError):
            stored = (self._directory / key).read_bytes()
            os.utime(self._directory / key)
            if hashlib.sha256(stored[_DIGEST_BYTES:]).digest() == stored[:_DIGEST_BYTES]:
                return stored[_DIGEST_BYTES:]
        return None

    def put(self, key: str, product: bytes) -> None:
        with suppress(OSError):
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            (self._directory / key).write_bytes(hashlib.sha256(product).digest() + product)
            self._added_bytes += len(product)
            if self._added_bytes > self._max_bytes // 10:
                self._trim()

    def _trim(self) -> None:
        self._added_bytes = total = 0
        entries = [(entry.stat(), entry.path) for entry in os.scandir(self._directory)]
        for details, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            total += details.st_size
            if total > self._max_bytes * 9 // 10:
                os.unlink(path)
