"""The directory that holds the log, and that only one server may use at a time."""

import fcntl
import os
import re
import socket
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from vulcan.settings import BadSetting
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
