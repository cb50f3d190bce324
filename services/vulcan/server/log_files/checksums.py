"""Computes NATS's checksums, by running checksums.wat."""

import hashlib
from pathlib import Path
from typing import cast

import wasmtime

CHECKSUM_BYTES = 8
# These are addresses in the module's memory, whose layout is at the top of checksums.wat.
_KEY_AT = 160
_DATA_AT = 256
_PAGE_BYTES = 1 << 16


class Checksums:
    """An instance of the WebAssembly module. It works on one content at a time, which `load` gives it."""

    def __init__(self) -> None:
        self._store = wasmtime.Store()
        module = wasmtime.Module(self._store.engine, Path(__file__).with_suffix(".wat").read_text())
        exports = wasmtime.Instance(self._store, module, []).exports(self._store)
        self._memory = cast(wasmtime.Memory, exports["memory"])
        self._hash = cast(wasmtime.Func, exports["hash"])
        self._sound_until = cast(wasmtime.Func, exports["sound_until"])
        self._size = 0

    def load(self, name: str, content: bytes) -> None:
        """Copy content into the module's memory. NATS derives the hash's key from `name`."""
        self._size = len(content)
        # A record is copied to after the content while it is hashed.
        lacking_bytes = _DATA_AT + 2 * len(content) - self._memory.data_len(self._store)
        if lacking_bytes > 0:
            self._memory.grow(self._store, lacking_bytes // _PAGE_BYTES + 1)
        self._memory.write(self._store, hashlib.sha256(name.encode()).digest(), _KEY_AT)
        if content:
            self._memory.write(self._store, bytearray(content), _DATA_AT)

    def of_all(self) -> bytes:
        """Return the checksum of the whole content."""
        checksum = cast(int, self._hash(self._store, _DATA_AT, self._size))
        return checksum.to_bytes(CHECKSUM_BYTES, "little", signed=True)

    def sound_until(self, start: int) -> int:
        """Return the offset at which the run of sound records from `start` ends."""
        end_address = cast(int, self._sound_until(self._store, _DATA_AT + start, _DATA_AT + self._size))
        return end_address - _DATA_AT
