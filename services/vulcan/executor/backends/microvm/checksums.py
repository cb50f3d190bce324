"""Records what a file holds, so that damage to it is noticed.

The record is a small file beside the real one. Its first line is the file's size and time of change, and its second is
the file's SHA-256. A file without a record counts as damaged.
"""

import asyncio
import hashlib
from pathlib import Path

_RECORD_SUFFIX = ".seal"


async def record(path: Path) -> None:
    """Record a file's present content as the right one."""
    size_and_time = _size_and_time(path)
    digest = await asyncio.to_thread(_digest, path)
    _record_of(path).write_text(f"{size_and_time}\n{digest}")


def looks_intact(path: Path) -> bool:
    """Return whether a file has its recorded size and time. This is quick enough for every run."""
    try:
        return _record_of(path).read_bytes().startswith(f"{_size_and_time(path)}\n".encode())
    except OSError:
        return False


async def verify(path: Path) -> bool:
    """Return whether a file has its recorded content. This reads every byte."""
    if not looks_intact(path):
        return False
    try:
        recorded = _record_of(path).read_bytes()
        digest = await asyncio.to_thread(_digest, path)
    except OSError:
        return False
    return recorded.endswith(digest.encode())


def forget(path: Path) -> None:
    """Remove a file's record, so that the file counts as damaged."""
    _record_of(path).unlink(missing_ok=True)


def _record_of(path: Path) -> Path:
    return path.with_name(path.name + _RECORD_SUFFIX)


def _size_and_time(path: Path) -> str:
    details = path.stat()
    return f"{details.st_size} {details.st_mtime_ns}"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
