"""Measures a program from inside its machine, and limits it where the host's cgroups cannot.

| Meter          | Where                  | Memory is limited by                |
| -------------- | ---------------------- | ----------------------------------- |
| Meter          | a jail in a cgroup     | the host's cgroup                   |
| CgroupMeter    | a microVM              | a cgroup of the guest's own kernel  |
| Watchdog       | a jail without cgroups | samples of each process in /proc    |
| GVisorWatchdog | gVisor                 | samples of the whole machine        |
"""

import _signal  # type: ignore[import-not-found]
import contextlib
import math
import os
import resource
import time

from . import layout, linux, processes
from .cgroup import Group

# This holds the numbers of a file such as /proc/*/status, by their names. Sizes are in KiB.
Fields = dict[bytes, int]

NEVER = math.inf
_SAMPLE_INTERVAL_S = 0.02
_GVISOR_PAUSE_FACTOR = 20
_LONGEST_GVISOR_PAUSE_S = 0.25
# After a kill, the next sample waits this much longer, so that the memory can be freed.
_SETTLING_S = 0.1
_MAX_EXACT_COUNTS = 3
_CPU_WINDOW_S = 0.2
# The kernel counts CPU time in ticks, so a short window reads high now and then.
_CPU_TOLERANCE = 1.25
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class Meter:
    """The meter of a machine whose limits the host enforces. It takes no samples."""

    # The host measures the program from outside, and does not need this meter's figures.
    host_measures = True
    # The next sample is due at this time.
    due = NEVER
    _last_killed_pid = 0
    _kills = 0

    def sample(self, just_ended: int = 0) -> bool:
        """Take a sample, and return whether the program is over its limit of memory.

        `just_ended` processes are counted against the limit on processes although they have gone.
        """
        return False

    def enforce(self, *, shared: bool) -> None:
        """Take a sample if one is due, and kill a program that is over its limit of memory.

        In a shared machine only the largest process dies, as the kernel would have it.
        """
        if time.monotonic() < self.due or not self.sample():
            return
        if shared:
            self._kill_largest()
        else:
            processes.kill_everything()

    def oom_kills(self) -> int:
        """Return how many processes have been killed inside the machine for want of memory."""
        return self._kills

    def usage(self) -> tuple[int, int, set[str]]:
        """Return the milliseconds of CPU, the peak bytes of memory, and the limits that were reached."""
        used = resource.getrusage(resource.RUSAGE_CHILDREN)
        cpu_ms = round((used.ru_utime + used.ru_stime) * 1000)
        return cpu_ms, used.ru_maxrss << 10, set()

    def _kill_largest(self) -> None:
        living = processes.living()
        # While the last one to be killed is still there, its memory is not yet free.
        if not living or any(each.pid == self._last_killed_pid for each in living):
            return
        largest = max(living, key=lambda each: each.resident_bytes)
        self._last_killed_pid = largest.pid
        self._kills += 1
        processes.send(largest.pid, _signal.SIGKILL)
        self.due += _SETTLING_S


class CgroupMeter(Meter):
    """A meter that reads the program's cgroup, in a machine that has a kernel of its own."""

    host_measures = False

    def __init__(self, group: Group) -> None:
        self._group = group
        group.begin()

    def usage(self) -> tuple[int, int, set[str]]:
        return self._group.usage()

    def oom_kills(self) -> int:
        return self._group.oom_kills()


class Watchdog(Meter):
    """A meter that samples /proc. It pins a program that uses too many CPUs to as many cores as it may use."""

    host_measures = False

    def __init__(self, limits: dict[str, int], watched: list[str]) -> None:
        """It enforces only the limits that `watched` names: "memory", "processes" or "cpu"."""
        self._watched = watched
        self._max_bytes = limits["mem_mb"] << 20
        self._cpus = limits["cpus"]
        self._max_tasks = limits["processes"]
        self._started_at = time.monotonic()
        # CPU use is judged over a window, from the ticks that each process had at its start.
        self._window_started_at = self._started_at
        self._ticks_before: dict[str, int] = {}
        self._cores: list[int] = []
        self._peak_bytes = 0
        self._reached: set[str] = set()
        self.due = time.monotonic() + _SAMPLE_INTERVAL_S

    def sample(self, just_ended: int = 0) -> bool:
        pids = processes.list_pids()
        statuses = [_read_fields(f"/proc/{pid}/status") for pid in pids]
        if "processes" in self._watched and _total(statuses, b"Threads") + just_ended >= self._max_tasks:
            self._reached.add("processes")
        if "cpu" in self._watched:
            self._limit_cpu(pids)
        is_over_memory = "memory" in self._watched and self._is_over_memory(pids, statuses)
        if is_over_memory:
            self._reached.add("memory")
        self.due = time.monotonic() + _SAMPLE_INTERVAL_S
        return is_over_memory

    def usage(self) -> tuple[int, int, set[str]]:
        cpu_ms, largest_process_bytes, _ = super().usage()
        return cpu_ms, max(largest_process_bytes, self._peak_bytes), self._reached

    def _is_over_memory(self, pids: list[str], statuses: list[Fields]) -> bool:
        used_bytes = self._memory_used(pids, statuses)
        self._peak_bytes = max(self._peak_bytes, used_bytes)
        return used_bytes > self._max_bytes

    def _memory_used(self, pids: list[str], statuses: list[Fields]) -> int:
        used_bytes = _memory_bytes(statuses, private=b"RssAnon", shared=b"RssShmem")
        # That counts a page again for each forked process that shares it. The count of shares is exact, but too slow
        # for every sample. It reads high when a process ends meanwhile and its share passes to the others, so an excess
        # is counted again.
        for _ in range(_MAX_EXACT_COUNTS):
            if used_bytes <= self._max_bytes:
                break
            shares = [_read_share(pid) for pid in pids]
            used_bytes = _memory_bytes(shares, private=b"Pss_Anon", shared=b"Pss_Shmem")
        return used_bytes

    def _limit_cpu(self, pids: list[str]) -> None:
        now = time.monotonic()
        window_s = now - self._window_started_at
        if window_s < _CPU_WINDOW_S:
            return
        before = self._ticks_before
        ticks = {pid: _cpu_ticks(pid) for pid in pids}
        self._window_started_at = now
        self._ticks_before = ticks
        # The first window only finds the starting point.
        if not before:
            return
        used_ticks = sum(max(0, count - before.get(pid, 0)) for pid, count in ticks.items())
        if used_ticks / _TICKS_PER_S > window_s * self._cpus * _CPU_TOLERANCE:
            self._reached.add("cpu")
            self._pin()

    def _pin(self) -> None:
        if not self._cores:
            # The cores are chosen at random, so that the host's pinned programs do not all get the same ones.
            shuffled = sorted(os.sched_getaffinity(0), key=lambda _: os.urandom(4))
            self._cores = shuffled[: self._cpus]
        for thread in processes.list_threads():
            with contextlib.suppress(OSError):
                os.sched_setaffinity(thread, self._cores)


class GVisorWatchdog(Watchdog):
    """A watchdog for gVisor, whose /proc/meminfo covers just this machine, files included. The host limits its CPU."""

    def sample(self, just_ended: int = 0) -> bool:
        """Take a sample, and put off the next one if this has taken long.

        A sample is costly here, and the host counts it as the program's CPU time. On a busy host the program gets
        less done between samples, and would pay for many more of them.
        """
        began_at = time.monotonic()
        is_over_memory = super().sample(just_ended)
        took_s = time.monotonic() - began_at
        self.due += min(took_s * _GVISOR_PAUSE_FACTOR, _LONGEST_GVISOR_PAUSE_S)
        return is_over_memory

    def usage(self) -> tuple[int, int, set[str]]:
        cpu_ms, peak_bytes, reached = super().usage()
        # gVisor counts a process that waits for a host's core as running.
        elapsed_ms = round((time.monotonic() - self._started_at) * 1000)
        return min(cpu_ms, elapsed_ms * self._cpus), peak_bytes, reached

    def _memory_used(self, pids: list[str], statuses: list[Fields]) -> int:
        return _read_fields("/proc/meminfo").get(b"AnonPages", 0) << 10


def _total(of_each_process: list[Fields], name: bytes) -> int:
    return sum(fields.get(name, 0) for fields in of_each_process)


def _memory_bytes(of_each_process: list[Fields], *, private: bytes, shared: bytes) -> int:
    """Return the memory of the processes and their files, given the names of the two fields to add up."""
    private_bytes = _total(of_each_process, private) << 10
    shared_bytes = _total(of_each_process, shared) << 10
    # A mapped file in /dev/shm shows up both as shared memory and as scratch space.
    return private_bytes + max(shared_bytes, layout.scratch_used_bytes())


def _read_share(pid: str) -> Fields:
    """Return a process's share of the memory that it uses. If that cannot be read, all of it counts."""
    if share := _read_fields(f"/proc/{pid}/smaps_rollup"):
        return share
    status = _read_fields(f"/proc/{pid}/status")
    return {b"Pss_Anon": status.get(b"RssAnon", 0), b"Pss_Shmem": status.get(b"RssShmem", 0)}


def _read_fields(path: str) -> Fields:
    """Return the numbers in a file of lines such as "Threads: 2", or none if it cannot be read."""
    try:
        lines = linux.read_file(path).splitlines()
    except OSError:
        return {}
    fields = {}
    for line in lines:
        words = line.split()
        if len(words) > 1 and words[1].isdigit():
            fields[words[0].rstrip(b":")] = int(words[1])
    return fields


def _cpu_ticks(pid: str) -> int:
    try:
        fields = processes.read_stat(pid)
    except OSError:
        return 0
    return sum(map(int, fields[processes.STAT_CPU_TICKS]))
