"""Files with a record of what they held, so that damage is noticed."""

import asyncio
import hashlib
from contextlib import suppress
from pathlib import Path


async def seal(path: Path) -> None:
    _record(path).write_text(f"{_outline(path)}\n{await asyncio.to_thread(_digest, path)}")


def looks_intact(path: Path) -> bool:
    """By size and time, which is quick enough for every run."""
    with suppress(OSError):
        return _record(path).read_bytes().startswith(f"{_outline(path)}\n".encode())
    return False


async def verify(path: Path) -> bool:
    with suppress(OSError):
        return looks_intact(path) and _record(path).read_bytes().endswith(
            (await asyncio.to_thread(_digest, path)).encode()
        )
    return False


def break_seal(path: Path) -> None:
    _record(path).unlink(missing_ok=True)


def _record(path: Path) -> Path:
    return path.with_name(f"{path.name}.seal")


def _outline(path: Path) -> str:
    details = path.stat()
    return f"{details.st_size} {details.st_mtime_ns}"


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
