"""Writes files that only their owner can read."""

import os
from pathlib import Path


def write_if_changed(path: Path, text: str) -> None:
    """Write the text in place. A file that already holds it is left alone, since a write would fail on a full disk."""
    if path.exists() and path.read_text() == text:
        return
    path.touch(0o600)
    path.write_text(text)


def write_durably(path: Path, content: bytes) -> None:
    """Replace a file whole, or not at all, and return once that would outlast a power cut."""
    path.parent.mkdir(mode=0o700, exist_ok=True)
    unfinished = path.with_name(f"{path.name}.unfinished")
    unfinished.touch(0o600)
    with unfinished.open("wb") as file:
        file.write(content)
        file.flush()
        # An operator who works as root must not lock the server out.
        if os.getuid() == 0:
            os.fchown(file.fileno(), *_owner_for(path))
        os.fsync(file.fileno())
    unfinished.replace(path)
    _sync_directory(path.parent)


def _owner_for(path: Path) -> tuple[int, int]:
    """Return the user and group that own the file or, if it is new, its directory."""
    details = path.stat() if path.exists() else path.parent.stat()
    return details.st_uid, details.st_gid


def _sync_directory(directory: Path) -> None:
    descriptor = os.open(directory, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
