"""Finding and ending the processes of a machine."""

import _signal  # type: ignore[import-not-found]
import contextlib
import os
from typing import NamedTuple

from . import linux

_PAGE_BYTES = os.sysconf("SC_PAGESIZE")
_MAX_SWEEPS = 50


class Found(NamedTuple):
    pid: int
    parent: int
    session: int
    resident_bytes: int


def living() -> list[Found]:
    """All but the agent."""
    found = []
    for name in os.listdir("/proc"):
        if name.isdigit() and name != "1":
            with contextlib.suppress(OSError, IndexError):
                fields = linux.read_file(f"/proc/{name}/stat").rpartition(b")")[2].split()
                if fields[0] not in b"ZX":
                    found.append(Found(int(name), int(fields[1]), int(fields[3]), int(fields[21]) * _PAGE_BYTES))
    return found


def send(pid: int, number: int) -> None:
    """-1 is every process of the machine but the agent, which is its first."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)


def kill_everything() -> None:
    send(-1, _signal.SIGKILL)


def kill_tree(root: int, mark: bytes) -> None:
    """A process that has left both its parent and its session is still known by `mark` in its environment."""
    tree: set[int] = set()
    for _ in range(_MAX_SWEEPS):
        found = {each.pid for each in living() if _belongs(each, root, tree, mark)} - tree
        if not found:
            break
        # Stopped first: one that died would orphan its children before they are found.
        for pid in found:
            send(pid, _signal.SIGSTOP)
        tree |= found
    for pid in tree:
        send(pid, _signal.SIGKILL)


def exist() -> bool:
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def _belongs(process: Found, root: int, tree: set[int], mark: bytes) -> bool:
    if root in (process.pid, process.session) or not tree.isdisjoint((process.parent, process.session)):
        return True
    with contextlib.suppress(OSError):
        return mark in linux.read_file(f"/proc/{process.pid}/environ").split(b"\0")
    return False
