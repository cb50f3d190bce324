"""Memory and CPU limits for a machine that has no cgroup, by sampling /proc."""

import contextlib
import os
import time

from . import layout, linux

INTERVAL_S = 0.02
_CPU_WINDOW_S = 0.2
# The kernel counts CPU time in ticks, so a short window reads high now and then.
_CPU_TOLERANCE = 1.25
_TICKS_PER_S = os.sysconf("SC_CLK_TCK")


class Watchdog:
    def __init__(self, mem_mb: int, cpus: int, processes: int) -> None:
        self._max_bytes = mem_mb << 20
        self._cpus = cpus
        self._max_tasks = processes
        self._window: tuple[float, dict[str, int]] = (time.monotonic(), {})
        self._cores: list[int] = []
        self.due = time.monotonic() + INTERVAL_S
        self.peak_bytes = 0
        self.reached: set[str] = set()

    def over_memory(self, just_ended: int = 0) -> bool:
        """Take a sample. Holds a program that uses too many CPUs to as many cores as it may use."""
        self.due = time.monotonic() + INTERVAL_S
        pids = [name for name in os.listdir("/proc") if name.isdigit() and name != "1"]
        statuses = [_fields(f"/proc/{pid}/status") for pid in pids]
        if sum(status.get(b"Threads", 0) for status in statuses) + just_ended >= self._max_tasks:
            self.reached.add("processes")
        self._limit_cpu(pids)
        used = _memory(statuses, b"RssAnon", b"RssShmem")
        if used > self._max_bytes:
            # Forked processes share pages. This count is exact, and too slow for every sample.
            shares = [_fields(f"/proc/{pid}/smaps_rollup") for pid in pids]
            exact = [share or _as_share(status) for share, status in zip(shares, statuses, strict=True)]
            used = _memory(exact, b"Pss_Anon", b"Pss_Shmem")
        self.peak_bytes = max(self.peak_bytes, used)
        if used > self._max_bytes:
            self.reached.add("memory")
        return used > self._max_bytes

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
        self.reached.add("cpu")
        self._cores = self._cores or sorted(os.sched_getaffinity(0), key=lambda _: os.urandom(4))[: self._cpus]
        for pid in pids:
            with contextlib.suppress(OSError):
                for task in os.listdir(f"/proc/{pid}/task"):
                    os.sched_setaffinity(int(task), self._cores)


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
