"""Removes an executor's cgroups and scratch files when it ends, even by SIGKILL.

Run as a script, it waits for its standard input to close, and removes the directories that it was given.
"""

import os
import shutil
import sys
import time
from pathlib import Path

_PREFIX = "vulcan-"
_PATIENCE_S = 10


def unique_name() -> str:
    """Names the owner, so that `sweep` can tell when it is gone."""
    return f"{_PREFIX}{_namespace()}-{os.getpid()}-{os.urandom(3).hex()}"


def sweep(parent: Path) -> None:
    """Remove what executors left that died together with their janitors."""
    for directory in parent.glob(f"{_PREFIX}{_namespace()}-*-*"):
        if not Path("/proc", directory.name.split("-")[2]).exists():
            remove(directory)


def remove(directory: Path) -> bool:
    try:
        if (directory / "cgroup.procs").exists():
            for path, _, _ in os.walk(directory, topdown=False):
                os.rmdir(path)
        elif directory.exists():
            shutil.rmtree(directory)
    except OSError:
        return False
    return True


def _namespace() -> int:
    return os.stat("/proc/self/ns/pid").st_ino


def _main() -> None:
    sys.stdin.buffer.read()
    remaining = [Path(argument) for argument in sys.argv[1:]]
    deadline = time.monotonic() + _PATIENCE_S
    # The machines are still dying, and a cgroup can go only once it is empty.
    while (remaining := [each for each in remaining if not remove(each)]) and time.monotonic() < deadline:
        time.sleep(0.02)


if __name__ == "__main__":
    _main()
