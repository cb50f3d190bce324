"""One cgroup, version 2 or 1. The host puts a machine in one, and a microVM's agent its program."""

import os
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress

V2_CONTROLLERS = ("memory", "pids", "cpu")
V1_CONTROLLERS = (*V2_CONTROLLERS, "cpuacct")
_PERIOD_US = 100_000


def write(path: str, value: object) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, str(value).encode())
    finally:
        os.close(descriptor)


def number(path: str, key: bytes | None = None) -> int:
    """A file's one number, or the one after `key`. 0 where this kernel has neither."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            words = os.read(descriptor, 4096).split()
        finally:
            os.close(descriptor)
        return int(words[words.index(key) + 1] if key else words[0])
    except (OSError, ValueError):
        return 0


class Group(ABC):
    """One machine's cgroup: a directory for each controller, which may all be the same."""

    version: int
    _join_file: str

    def __init__(self, directories: dict[str, str]) -> None:
        self._at = directories
        self._cpu_us_before = self._throttled_us_before = 0

    def create(self, cpus: int, mem_bytes: int, tasks: int) -> None:
        for directory in set(self._at.values()):
            os.mkdir(directory)
        self.limit(cpus, mem_bytes, tasks)

    def limit(self, cpus: int, mem_bytes: int, tasks: int) -> None:
        write(f"{self._at['pids']}/pids.max", tasks)
        self._limit(cpus, mem_bytes)

    def entrances(self, closing: ExitStack) -> list[int]:
        """Descriptors that a process with one thread writes "0" to, to move itself in."""
        descriptors = []
        for directory in set(self._at.values()):
            descriptors.append(os.open(f"{directory}/{self._join_file}", os.O_WRONLY))
            closing.callback(os.close, descriptors[-1])
        return descriptors

    def begin(self) -> None:
        self._cpu_us_before = self._cpu_us()
        self._throttled_us_before = self._throttled_us()

    def usage(self) -> tuple[int, int, set[str]]:
        """Milliseconds of CPU since `begin`, peak bytes, and the limits that were reached."""
        peak_bytes, kills = self._memory()
        counts = {
            "memory": kills,
            "processes": number(f"{self._at['pids']}/pids.events", b"max"),
            # A program that keeps exactly its CPUs busy is throttled too, but only for moments.
            "cpu": (self._throttled_us() - self._throttled_us_before) // _PERIOD_US,
        }
        cpu_ms = max(0, self._cpu_us() - self._cpu_us_before) // 1000
        return cpu_ms, peak_bytes, {limit for limit, count in counts.items() if count}

    def oom_kills(self) -> int:
        return self._memory()[1]

    def remove(self) -> bool:
        """False while the kernel still counts a process in it."""
        for directory in set(self._at.values()):
            try:
                os.rmdir(directory)
            except FileNotFoundError:
                continue
            except OSError:
                return False
        return True

    @abstractmethod
    def _limit(self, cpus: int, mem_bytes: int) -> None: ...

    @abstractmethod
    def _memory(self) -> tuple[int, int]:
        """Peak bytes, and processes killed for want of memory."""

    @abstractmethod
    def _cpu_us(self) -> int: ...

    @abstractmethod
    def _throttled_us(self) -> int: ...


class V2Group(Group):
    version = 2
    _join_file = "cgroup.procs"

    def _limit(self, cpus: int, mem_bytes: int) -> None:
        write(f"{self._at['memory']}/memory.max", mem_bytes)
        with suppress(FileNotFoundError):
            write(f"{self._at['memory']}/memory.swap.max", 0)
        write(f"{self._at['cpu']}/cpu.max", f"{cpus * _PERIOD_US} {_PERIOD_US}")

    def _memory(self) -> tuple[int, int]:
        memory = f"{self._at['memory']}/memory"
        return number(f"{memory}.peak"), number(f"{memory}.events", b"oom_kill")

    def _cpu_us(self) -> int:
        return number(f"{self._at['cpu']}/cpu.stat", b"usage_usec")

    def _throttled_us(self) -> int:
        return number(f"{self._at['cpu']}/cpu.stat", b"throttled_usec")


class V1Group(Group):
    version = 1
    # Moving one thread skips a global lock that takes milliseconds.
    _join_file = "tasks"

    def _limit(self, cpus: int, mem_bytes: int) -> None:
        write(f"{self._at['memory']}/memory.limit_in_bytes", mem_bytes)
        with suppress(FileNotFoundError):
            write(f"{self._at['memory']}/memory.memsw.limit_in_bytes", mem_bytes)
        # Version 1 refuses a quota above the parent's, which then is the tighter limit anyway.
        with suppress(OSError):
            write(f"{self._at['cpu']}/cpu.cfs_quota_us", cpus * _PERIOD_US)

    def _memory(self) -> tuple[int, int]:
        memory = f"{self._at['memory']}/memory"
        return number(f"{memory}.max_usage_in_bytes"), number(f"{memory}.oom_control", b"oom_kill")

    def _cpu_us(self) -> int:
        return number(f"{self._at['cpuacct']}/cpuacct.usage") // 1000

    def _throttled_us(self) -> int:
        return number(f"{self._at['cpu']}/cpu.stat", b"throttled_time") // 1000


def enable_controllers(directory: str) -> None:
    write(f"{directory}/cgroup.subtree_control", " ".join(f"+{name}" for name in V2_CONTROLLERS))
