"""Looks at a cell's processes from the host, to see how much CPU time they have had and whether they want more.

That works alike for a jail, for runsc and for QEMU, and nothing inside the machine can falsify it. Looking at threads
reads many files in /proc, so do that in a thread.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress

from vulcan.guest import linux, processes
from vulcan.machine import Activity

# A thread in one of these states runs, waits for a core, or waits for the host's disk.
_BUSY_STATES = (b"R", b"D")
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


def any_is_busy(threads: Iterable[int]) -> bool:
    """Return whether one of the host's threads is doing anything but sleep."""
    for thread in threads:
        with suppress(OSError, IndexError):
            if processes.read_stat(f"{thread}/task/{thread}")[processes.STAT_STATE] in _BUSY_STATES:
                return True
    return False


def pid_of(pidfd: int) -> int:
    """Return the host's number for a process, or -1 if it has ended."""
    details = linux.read_file(f"/proc/self/fdinfo/{pidfd}").split()
    return int(details[details.index(b"Pid:") + 1])


def own_cpu_ms(pid: int) -> int:
    """Return the CPU time of one process, without its children's. Raise OSError if it has ended."""
    # This is the id that clock_getcpuclockid(3) gives, which Python does not offer.
    clock = (~pid << 3) | 2
    return time.clock_gettime_ns(clock) // 1_000_000


class ProcessTree:
    """A process with all its descendants. This stands in for a cgroup, on a host that gives Vulcan none."""

    def __init__(self, root_pid: int) -> None:
        self._root = str(root_pid)
        # These were seen not to descend from the root, which cannot change while they live.
        self._strangers: set[str] = set()
        self._cpu_ms = 0

    def activity(self) -> Activity:
        members = self._members()
        ticks = sum(int(count) for fields in members.values() for count in fields[processes.STAT_TICKS_WITH_CHILDREN])
        # A process that is reaped during the search may be missed, together with its time.
        self._cpu_ms = max(self._cpu_ms, ticks * 1000 // _TICKS_PER_S)
        threads: list[int] = []
        for pid in members:
            with suppress(OSError):
                threads += map(int, os.listdir(f"/proc/{pid}/task"))
        return Activity(cpu_ms=self._cpu_ms, is_busy=any_is_busy(threads))

    def _members(self) -> dict[str, list[bytes]]:
        """Return the fields of /proc/PID/stat for each process of the tree."""
        pids = set(processes.list_pids())
        self._strangers &= pids
        stats = {}
        children: dict[str, list[str]] = {}
        for pid in pids - self._strangers:
            with suppress(OSError, IndexError):
                fields = processes.read_stat(pid)
                children.setdefault(fields[processes.STAT_PARENT].decode(), []).append(pid)
                stats[pid] = fields
        members = [self._root] if self._root in stats else []
        for pid in members:
            members += children.pop(pid, [])
        # Only what is older than the root is surely a stranger. A younger process may have a parent that was missed.
        if members:
            root_started = int(stats[self._root][processes.STAT_STARTED])
            self._strangers |= {pid for pid in stats if int(stats[pid][processes.STAT_STARTED]) < root_started}
        return {pid: stats[pid] for pid in members}
