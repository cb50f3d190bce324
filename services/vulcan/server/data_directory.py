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

_LOCK_FILE = "lock"
_NODE_ID_FILE = "node-id"
_MAX_HOST_CHARACTERS = 40


@contextmanager
def claim(directory: Path) -> Iterator[None]:
    """Make the directory if need be, and lock it for this process. Raise BadSetting if another has it."""
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
        directory.chmod(0o700)
        lock = (directory / _LOCK_FILE).open("a")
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
    """Return whether a server, or an operator's command, has claimed the directory."""
    try:
        with (directory / _LOCK_FILE).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return False


def node_id(directory: Path) -> str:
    """Return the node's id, which is made on first use.

    It is stored so that it is the same after a restart. The attempts of the previous run are then given back at once.
    """
    path = directory / _NODE_ID_FILE
    if path.exists():
        stored = path.read_text().strip()
        if is_token(stored):
            return stored
    new_id = _new_node_id()
    path.write_text(f"{new_id}\n")
    return new_id


def _new_node_id() -> str:
    """Return the host's short name with a random ending, in a form that is safe in a NATS subject."""
    short_name, _, _ = socket.gethostname().partition(".")
    host = re.sub(r"[^A-Za-z0-9_]", "_", short_name)[:_MAX_HOST_CHARACTERS]
    return f"{host}_{os.urandom(4).hex()}"
