"""Puts large contents in unnamed files, so that many of them at once do not fill the server's memory.

A `Spool` takes a content and returns a `Payload`: plain bytes if the content is small, or else a `Stored` part of the
spool's file. The functions at the end read either kind. The file is closed, and so freed, when the spool and its last
payload have been dropped.
"""

import asyncio
import os
import tempfile
import threading
import weakref
from collections.abc import AsyncIterable, AsyncIterator, Iterator
from contextlib import asynccontextmanager
from pathlib import Path

# A spool holds this much in memory, and a file is read and written in pieces of this size.
PIECE_BYTES = 256 << 10
# Whoever has the whole of a stored payload in memory holds this lock.
_loading = asyncio.Lock()


class SpoolFailed(Exception):
    """The disk is full or cannot be written."""


class OpenFile:
    """The owner of a descriptor, which is closed once nothing refers to this object any more."""

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        finalizer = weakref.finalize(self, _close_in_background, descriptor)
        finalizer.atexit = False


class Stored:
    """Bytes that are in a part of an open file."""

    def __init__(self, file: OpenFile, offset: int, size_bytes: int) -> None:
        self._file = file
        self._offset = offset
        self._size_bytes = size_bytes

    def __len__(self) -> int:
        return self._size_bytes

    def read(self, start: int, max_bytes: int) -> bytes:
        """Read a part of the bytes. This blocks."""
        wanted = min(max_bytes, self._size_bytes - start)
        data = os.pread(self._file.descriptor, wanted, self._offset + start)
        if len(data) < wanted:
            raise OSError("a file has become shorter while it was being read")
        return data


Payload = bytes | Stored


class Spool:
    """A place for contents, added one at a time. The first few small ones stay in memory, and the rest share a file."""

    def __init__(self, directory: Path) -> None:
        self._directory = directory
        self._memory_left_bytes = PIECE_BYTES
        self._file: OpenFile | None = None
        self._file_bytes = 0

    async def add(self, pieces: AsyncIterable[bytes]) -> Payload:
        """Take in one content and return its payload. Raise SpoolFailed if the disk cannot hold it."""
        start = self._file_bytes
        unwritten = bytearray()
        async for piece in pieces:
            unwritten += piece
            if len(unwritten) > PIECE_BYTES:
                await asyncio.to_thread(self._write, unwritten)
                unwritten = bytearray()
        nothing_is_written = self._file_bytes == start
        if nothing_is_written and self._reserve_memory(len(unwritten)):
            return bytes(unwritten)
        file = await asyncio.to_thread(self._write, unwritten)
        return Stored(file, start, self._file_bytes - start)

    def add_blocking(self, data: bytes) -> Payload:
        """Do as `add` does, for a caller that is in a thread."""
        if self._reserve_memory(len(data)):
            return data
        start = self._file_bytes
        file = self._write(data)
        return Stored(file, start, len(data))

    def _reserve_memory(self, size_bytes: int) -> bool:
        """Reserve a part of the spool's memory for a content, and return False if too little is left."""
        if size_bytes > self._memory_left_bytes:
            return False
        self._memory_left_bytes -= size_bytes
        return True

    def _write(self, data: bytes | bytearray) -> OpenFile:
        try:
            return self._append(data)
        except OSError as error:
            raise SpoolFailed(f"cannot keep a large file in the node's cache directory: {error.strerror}") from error

    def _append(self, data: bytes | bytearray) -> OpenFile:
        if self._file is None:
            self._directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self._directory) as unnamed:
                self._file = OpenFile(os.dup(unnamed.fileno()))
        unwritten = memoryview(data)
        while unwritten:
            count = os.pwrite(self._file.descriptor, unwritten, self._file_bytes)
            self._file_bytes += count
            unwritten = unwritten[count:]
        return self._file


async def pieces_of(payload: Payload) -> AsyncIterator[bytes]:
    """Yield a payload's bytes in pieces of at most PIECE_BYTES."""
    for start in range(0, len(payload), PIECE_BYTES):
        if isinstance(payload, Stored):
            yield await asyncio.to_thread(payload.read, start, PIECE_BYTES)
        else:
            yield payload[start : start + PIECE_BYTES]


def blocking_pieces_of(payload: Payload, start: int = 0, end: int | None = None) -> Iterator[bytes]:
    """Do as `pieces_of` does, for a caller that is in a thread. It may ask for only a part of the payload."""
    if end is None:
        end = len(payload)
    for offset in range(start, end, PIECE_BYTES):
        size_bytes = min(PIECE_BYTES, end - offset)
        if isinstance(payload, Stored):
            yield payload.read(offset, size_bytes)
        else:
            yield payload[offset : offset + size_bytes]


async def start_of(payload: Payload, max_bytes: int) -> bytes:
    """Return the first `max_bytes` of a payload."""
    if isinstance(payload, Stored):
        return await asyncio.to_thread(payload.read, 0, max_bytes)
    return payload[:max_bytes]


async def in_memory(payload: Payload) -> bytes:
    """Return the whole of a payload as bytes."""
    return await start_of(payload, len(payload))


@asynccontextmanager
async def loaded(payload: Payload) -> AsyncIterator[bytes]:
    """Lend the whole of a payload. Only one stored payload is lent at a time, which bounds the memory in use."""
    if isinstance(payload, bytes):
        yield payload
        return
    async with _loading:
        yield await in_memory(payload)


def _close_in_background(descriptor: int) -> None:
    # Closing an unnamed file frees all of its blocks, which takes long for a large one.
    threading.Thread(target=os.close, args=(descriptor,), daemon=True).start()
