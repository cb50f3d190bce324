"""Finding and ending the processes of a machine."""

import _signal  # type: ignore[import-not-found]
import contextlib
import os
from typing import NamedTuple

from . import linux

# A signal to this pid reaches every process of the machine except the agent, which is its first.
EVERY_PROCESS = -1

# These are places among the fields that `read_stat` returns.
STAT_STATE = 0
STAT_PARENT = 1
_STAT_SESSION = 3
STAT_CPU_TICKS = slice(11, 13)  # in user mode, and in the kernel
STAT_TICKS_WITH_CHILDREN = slice(11, 15)  # the same, and then both for the children that it has reaped
STAT_STARTED = 19
_STAT_RESIDENT_PAGES = 21

_ENDED_STATES = (b"Z", b"X")
_PAGE_BYTES = os.sysconf("SC_PAGESIZE")
_MAX_SEARCHES = 50


class Living(NamedTuple):
    """A process that had not ended when /proc was read."""

    pid: int
    parent: int
    session: int
    resident_bytes: int


def list_pids() -> list[str]:
    """Return the names in /proc of all processes except the agent."""
    return [name for name in os.listdir("/proc") if name.isdigit() and name != "1"]


def list_threads() -> list[int]:
    """Return the ids of all threads except the agent's."""
    threads: list[int] = []
    for pid in list_pids():
        with contextlib.suppress(OSError):
            threads += map(int, os.listdir(f"/proc/{pid}/task"))
    return threads


def read_stat(pid: str) -> list[bytes]:
    """Return the fields of /proc/PID/stat that follow the process's name, which may hold any character."""
    _, _, after_name = linux.read_file(f"/proc/{pid}/stat").rpartition(b")")
    return after_name.split()


def living() -> list[Living]:
    """Return all processes that have not ended, except the agent."""
    found = []
    for pid in list_pids():
        with contextlib.suppress(OSError, IndexError):
            fields = read_stat(pid)
            if fields[STAT_STATE] in _ENDED_STATES:
                continue
            process = Living(
                pid=int(pid),
                parent=int(fields[STAT_PARENT]),
                session=int(fields[_STAT_SESSION]),
                resident_bytes=int(fields[_STAT_RESIDENT_PAGES]) * _PAGE_BYTES,
            )
            found.append(process)
    return found


def exist() -> bool:
    """Return whether the agent has any child, living or not yet reaped. Every process descends from one."""
    try:
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
    except ChildProcessError:
        return False
    return True


def send(pid: int, number: int) -> None:
    """Send a signal, if its target is still there. As for kill(), a negative pid names a group."""
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.kill(pid, number)


def kill_everything() -> None:
    send(EVERY_PROCESS, _signal.SIGKILL)


def kill_tree(root: int, mark: bytes) -> None:
    """Kill a process and its descendants.

    One that has left both its parent and its session is still known by the entry `mark` in its environment.
    """
    tree: set[int] = set()
    for _ in range(_MAX_SEARCHES):
        members = {each.pid for each in living() if _belongs(each, root, tree, mark)}
        newly_found = members - tree
        if not newly_found:
            break
        # They are only stopped at first, because one that died would orphan its children before those are found.
        for pid in newly_found:
            send(pid, _signal.SIGSTOP)
        tree |= newly_found
    for pid in tree:
        send(pid, _signal.SIGKILL)


def _belongs(process: Living, root: int, tree: set[int], mark: bytes) -> bool:
    if root in (process.pid, process.session):
        return True
    if process.parent in tree or process.session in tree:
        return True
    try:
        environment = linux.read_file(f"/proc/{process.pid}/environ")
    except OSError:
        return False
    return mark in environment.split(b"\0")
