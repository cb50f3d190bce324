"""Removes an executor's cgroups and scratch files when it ends, even by SIGKILL.

The executor runs this file as a script, with a pipe as its standard input. When that pipe closes, the script removes
the directories that are its arguments. It runs without Vulcan on its path, so it imports only the standard library.
"""

import os
import shutil
import signal
import sys
import time
from pathlib import Path

_PATIENCE_S = 10
_RETRY_S = 0.02


def unique_name() -> str:
    """Return a name for a directory. It contains this process's id, so that `sweep` can tell when the owner is gone."""
    return f"{_prefix()}-{os.getpid()}-{os.urandom(3).hex()}"


def sweep(parent: Path) -> None:
    """Remove from a directory what was left by executors that died together with their janitors."""
    for directory in parent.glob(f"{_prefix()}-*-*"):
        owner_pid = directory.name.split("-")[2]
        if not Path("/proc", owner_pid).exists():
            remove(directory)


def remove(directory: Path) -> bool:
    """Remove a tree of cgroups or of files, and return whether it is gone."""
    try:
        if (directory / "cgroup.procs").exists():
            # A cgroup's files cannot be removed; they go with its directory.
            for path, _, _ in os.walk(directory, topdown=False):
                os.rmdir(path)
        elif directory.exists():
            shutil.rmtree(directory)
    except OSError:
        return False
    return True


def _prefix() -> str:
    """Return how the names start that were made in this PID namespace. Process ids mean nothing outside it."""
    return f"vulcan-{os.stat('/proc/self/ns/pid').st_ino}"


def _main() -> None:
    # `systemctl stop` may signal every process of the unit, while the executor still has work to finish.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    sys.stdin.buffer.read()
    remaining = [Path(argument) for argument in sys.argv[1:]]
    deadline = time.monotonic() + _PATIENCE_S
    while True:
        remaining = [directory for directory in remaining if not remove(directory)]
        if not remaining or time.monotonic() >= deadline:
            return
        # The machines are still dying, and a cgroup can go only once it is empty.
        time.sleep(_RETRY_S)


if __name__ == "__main__":
    _main()
