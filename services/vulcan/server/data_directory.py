"""The directory that holds the log, and that only one server may use at a time."""

import fcntl
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vulcan.server.settings import BadSetting
from vulcan_events.log.stream import is_token


@contextmanager
def claim(directory: Path) -> Iterator[None]:
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        directory.chmod(0o700)
        lock = (directory / "lock").open("a")
    except OSError as error:
        raise BadSetting(f"cannot use the data directory {directory}: {error.strerror}") from error
    with lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadSetting(
                f"another Vulcan server is using the data directory {directory}. "
                "Stop it, or set another VULCAN_DB_PATH or VULCAN_DATA_DIR"
            ) from None
        yield


def is_in_use(directory: Path) -> bool:
    """Whether a server, or an operator's command, holds the directory now."""
    try:
        with (directory / "lock").open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return False


def node_id(directory: Path) -> str:
    """The same after a restart, so that the attempts of the previous run are given back at once."""
    path = directory / "node-id"
    if not (path.exists() and is_token(path.read_text().strip())):
        host = re.sub(r"[^A-Za-z0-9_]", "_", socket.gethostname().partition(".")[0])[:40]
        path.write_text(f"{host}_{os.urandom(4).hex()}\n")
    return path.read_text().strip()


def write_private(path: Path, text: str) -> None:
    # Rewriting what has not changed would fail on a full disk.
    if not (path.exists() and path.read_text() == text):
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
        os.fsync(file.fileno())
    # An operator who works as root must not lock the server out.
    if os.getuid() == 0:
        owner = (path if path.exists() else path.parent).stat()
        os.chown(unfinished, owner.st_uid, owner.st_gid)
    unfinished.replace(path)
    folder = os.open(path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
