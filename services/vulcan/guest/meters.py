"""Measures a program from inside its machine, and limits it where the host's cgroups cannot."""

import contextlib
import math
import os
import resource
import time

from . import layout, linux, processes
from .cgroup import Group

_INTERVAL_S = 0.02
_SETTLING_S = 0.1
_KILL = 9
_RECOUNTS = 3
_CPU_WINDOW_S = 0.2
# The kernel counts CPU time in ticks, so a short window reads high now and then.
_CPU_TOLERANCE = 1.25
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class Meter:
    """For a machine whose limits the host enforces."""

    due = math.inf
    _victim = _kills = 0

    def over_memory(self, just_ended: int = 0) -> bool:
        """Take a sample. True where the program must be killed."""
        return False

    def enforce(self, *, shared: bool) -> None:
        """In a shared machine only the largest process dies, as the kernel would have it."""
        if time.monotonic() < self.due or not self.over_memory():
            return
        if not shared:
            processes.kill_everything()
        # The last one's memory may not be free yet.
        elif (found := processes.living()) and self._victim not in (each.pid for each in found):
            self._victim = max(found, key=lambda each: each.resident_bytes).pid
            self._kills += 1
            processes.send(self._victim, _KILL)
            self.due += _SETTLING_S

    def oom_kills(self) -> int:
        return self._kills

    def usage(self) -> tuple[int, int, set[str]]:
        """Milliseconds of CPU, peak bytes, and the limits that were reached."""
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        return round((used.ru_utime + used.ru_stime) * 1000), used.ru_maxrss << 10, set()


class CgroupMeter(Meter):
    def __init__(self, group: Group) -> None:
        self._group = group
        group.begin()

    def usage(self) -> tuple[int, int, set[str]]:
        return self._group.usage()

    def oom_kills(self) -> int:
        return self._group.oom_kills()


class Watchdog(Meter):
    """Samples /proc. Holds a program that uses too many CPUs to as many cores as it may use."""

    def __init__(self, mem_mb: int, cpus: int, processes: int) -> None:
        self._max_bytes = mem_mb << 20
        self._cpus = cpus
        self._max_tasks = processes
        self._window: tuple[float, dict[str, int]] = (time.monotonic(), {})
        self._cores: list[int] = []
        self._peak_bytes = 0
        self._reached: set[str] = set()
        self.due = time.monotonic() + _INTERVAL_S

    def over_memory(self, just_ended: int = 0) -> bool:
        pids = [name for name in os.listdir("/proc") if name.isdigit() and name != "1"]
        statuses = [_fields(f"/proc/{pid}/status") for pid in pids]
        if sum(status.get(b"Threads", 0) for status in statuses) + just_ended >= self._max_tasks:
            self._reached.add("processes")
        self._limit_cpu(pids)
        used = self._memory_used(pids, statuses)
        self._peak_bytes = max(self._peak_bytes, used)
        if used > self._max_bytes:
            self._reached.add("memory")
        self.due = time.monotonic() + _INTERVAL_S
        return used > self._max_bytes

    def usage(self) -> tuple[int, int, set[str]]:
        cpu_ms, largest_process_bytes, _ = super().usage()
        return cpu_ms, max(largest_process_bytes, self._peak_bytes), self._reached

    def _memory_used(self, pids: list[str], statuses: list[dict[bytes, int]]) -> int:
        used = _memory(statuses, b"RssAnon", b"RssShmem")
        if used <= self._max_bytes:
            return used
        # Forked processes share pages. This count is exact, and too slow for every sample. It reads high when a
        # process ends meanwhile and its share passes to the others, so an excess is counted again.
        for _ in range(_RECOUNTS):
            shares = [_fields(f"/proc/{pid}/smaps_rollup") or _as_share(_fields(f"/proc/{pid}/status")) for pid in pids]
            if (used := _memory(shares, b"Pss_Anon", b"Pss_Shmem")) <= self._max_bytes:
                break
        return used

    def _limit_cpu(self, pids: list[str]) -> None:
        since, before = self._window
        now = time.monotonic()
        if now - since < _CPU_WINDOW_S:
            return
        ticks = {pid: _cpu_ticks(pid) for pid in pids}
        self._window = (now, ticks)
        used_s = sum(max(0, count - before.get(pid, 0)) for pid, count in ticks.items()) / _TICKS_PER_S
        if not before or used_s <= (now - since) * self._cpus * _CPU_TOLERANCE:
            return
        self._reached.add("cpu")
        self._cores = self._cores or sorted(os.sched_getaffinity(0), key=lambda _: os.urandom(4))[: self._cpus]
        for pid in pids:
            with contextlib.suppress(OSError):
                for task in os.listdir(f"/proc/{pid}/task"):
                    os.sched_setaffinity(int(task), self._cores)


class GVisorWatchdog(Watchdog):
    """gVisor's /proc/meminfo covers just this machine, files included. The host limits its CPU."""

    def usage(self) -> tuple[int, int, set[str]]:
        # gVisor counts a process that waits for a host's core as running.
        cpu_ms, peak_bytes, reached = super().usage()
        return min(cpu_ms, round((time.monotonic() - self._window[0]) * 1000) * self._cpus), peak_bytes, reached

    def _memory_used(self, pids: list[str], statuses: list[dict[bytes, int]]) -> int:
        return _fields("/proc/meminfo").get(b"AnonPages", 0) << 10

    def _limit_cpu(self, pids: list[str]) -> None:
        pass


def _memory(processes: list[dict[bytes, int]], private: bytes, shared: bytes) -> int:
    private_bytes, shared_bytes = (sum(each.get(key, 0) for each in processes) << 10 for key in (private, shared))
    # A mapped file in /dev/shm shows up in both.
    return private_bytes + max(shared_bytes, layout.scratch_usage()[0])


def _as_share(status: dict[bytes, int]) -> dict[bytes, int]:
    return {b"Pss_Anon": status.get(b"RssAnon", 0), b"Pss_Shmem": status.get(b"RssShmem", 0)}


def _fields(path: str) -> dict[bytes, int]:
    try:
        rows = [line.split() for line in linux.read_file(path).splitlines()]
    except OSError:
        return {}
    return {row[0].rstrip(b":"): int(row[1]) for row in rows if len(row) > 1 and row[1].isdigit()}


def _cpu_ticks(pid: str) -> int:
    try:
        after_name = linux.read_file(f"/proc/{pid}/stat").rpartition(b")")[2].split()
    except OSError:
        return 0
    return sum(map(int, after_name[11:13]))
