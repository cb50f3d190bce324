"""One cgroup, version 2 or 1. The host puts a machine in one, and a microVM's agent its program."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable
from contextlib import ExitStack, suppress

# These are the controllers that a machine needs, each with the limit that it enforces.
CONTROLLERS = {"memory": "memory", "pids": "processes", "cpu": "cpu"}
# Version 1 counts CPU time with this controller. Under version 2 the name stands for the group, which always counts it.
ACCOUNTING = "cpuacct"
# The kernel hands out a quota of CPU time for each period of this length.
_PERIOD_US = 100_000
_MAX_FILE_BYTES = 4096


def write(path: str, value: object) -> None:
    """Write a value to a control file, which must exist."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, str(value).encode())
    finally:
        os.close(descriptor)


def number(path: str, key: bytes | None = None) -> int:
    """Return a control file's one number, or the number after `key`. Return 0 if this kernel has no such number."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            words = os.read(descriptor, _MAX_FILE_BYTES).split()
        finally:
            os.close(descriptor)
        place = words.index(key) + 1 if key else 0
        return int(words[place])
    except (OSError, ValueError):
        return 0


class Group(ABC):
    """One machine's cgroup. It has a directory for ACCOUNTING and for each controller that the host has given.

    Those may all be the same directory. A limit whose controller is absent is neither set nor reported.
    """

    version: int
    _join_file: str
    _threads_file: str

    def __init__(self, directories: dict[str, str]) -> None:
        self._directories = directories
        self._cpu_us_before = 0
        self._throttled_us_before = 0

    def create(self, cpus: int, mem_bytes: int, tasks: int) -> None:
        for directory in set(self._directories.values()):
            os.mkdir(directory)
        self.limit(cpus, mem_bytes, tasks)

    def limit(self, cpus: int, mem_bytes: int, tasks: int) -> None:
        if "pids" in self._directories:
            write(f"{self._directories['pids']}/pids.max", tasks)
        if "memory" in self._directories:
            self._limit_memory(self._directories["memory"], mem_bytes)
        if "cpu" in self._directories:
            self._limit_cpu(self._directories["cpu"], cpus)

    def open_for_fork(self, closing: ExitStack, user_id: int) -> list[int]:
        """Return the descriptor with which a user's process can fork straight into the cgroup. Version 1 has none."""
        return []

    def open_join_files(self, closing: ExitStack) -> list[int]:
        """Return the descriptors to which a process with one thread writes "0", to move itself into the cgroup."""
        descriptors = []
        for directory in set(self._directories.values()):
            descriptor = os.open(f"{directory}/{self._join_file}", os.O_WRONLY)
            closing.callback(os.close, descriptor)
            descriptors.append(descriptor)
        return descriptors

    def begin(self) -> None:
        """Count CPU time from now on."""
        self._cpu_us_before = self._cpu_us()
        self._throttled_us_before = self._throttled_us()

    def usage(self) -> tuple[int, int, set[str]]:
        """Return the milliseconds of CPU since `begin`, the peak bytes of memory, and the limits that were reached."""
        reached = set()
        peak_bytes, kills = self._memory()
        if kills:
            reached.add("memory")
        refused_forks = self._number("pids", "pids.events", b"max")
        if refused_forks:
            reached.add("processes")
        # A program that keeps exactly its CPUs busy is throttled too, but only for moments.
        throttled_periods = (self._throttled_us() - self._throttled_us_before) // _PERIOD_US
        if throttled_periods:
            reached.add("cpu")
        cpu_ms = max(0, self._cpu_us() - self._cpu_us_before) // 1000
        return cpu_ms, peak_bytes, reached

    @property
    def counts_cpu(self) -> bool:
        """Whether the next two methods can answer."""
        return ACCOUNTING in self._directories

    def total_cpu_ms(self) -> int:
        """Return the CPU time of all the processes that have ever been in the cgroup."""
        return self._cpu_us() // 1000

    def threads(self) -> list[int]:
        """Return the ids of the threads in the cgroup, or none if it has been removed."""
        try:
            with open(f"{self._directories[ACCOUNTING]}/{self._threads_file}", "rb") as file:
                return [int(thread) for thread in file]
        except OSError:
            return []

    def oom_kills(self) -> int:
        """Return how many of the cgroup's processes have been killed for want of memory."""
        _, kills = self._memory()
        return kills

    def remove(self) -> bool:
        """Remove the cgroup. Return False while the kernel still counts a process in it."""
        for directory in set(self._directories.values()):
            try:
                os.rmdir(directory)
            except FileNotFoundError:
                continue
            except OSError:
                return False
        return True

    def _number(self, controller: str, name: str, key: bytes | None = None) -> int:
        if controller not in self._directories:
            return 0
        return number(f"{self._directories[controller]}/{name}", key)

    @abstractmethod
    def _limit_memory(self, directory: str, mem_bytes: int) -> None: ...

    @abstractmethod
    def _limit_cpu(self, directory: str, cpus: int) -> None: ...

    @abstractmethod
    def _memory(self) -> tuple[int, int]:
        """Return the peak bytes of memory, and the number of processes killed for want of it."""

    @abstractmethod
    def _cpu_us(self) -> int: ...

    @abstractmethod
    def _throttled_us(self) -> int: ...


class V2Group(Group):
    version = 2
    _join_file = "cgroup.procs"
    _threads_file = "cgroup.threads"

    def open_for_fork(self, closing: ExitStack, user_id: int) -> list[int]:
        directory = self._directories[ACCOUNTING]
        os.chown(f"{directory}/{self._join_file}", user_id, -1)
        descriptor = os.open(directory, os.O_PATH)
        closing.callback(os.close, descriptor)
        return [descriptor]

    def _limit_memory(self, directory: str, mem_bytes: int) -> None:
        write(f"{directory}/memory.max", mem_bytes)
        # A kernel that does not count swap has no such file.
        with suppress(FileNotFoundError):
            write(f"{directory}/memory.swap.max", 0)

    def _limit_cpu(self, directory: str, cpus: int) -> None:
        write(f"{directory}/cpu.max", f"{cpus * _PERIOD_US} {_PERIOD_US}")

    def _memory(self) -> tuple[int, int]:
        return self._number("memory", "memory.peak"), self._number("memory", "memory.events", b"oom_kill")

    def _cpu_us(self) -> int:
        return self._number(ACCOUNTING, "cpu.stat", b"usage_usec")

    def _throttled_us(self) -> int:
        return self._number("cpu", "cpu.stat", b"throttled_usec")


class V1Group(Group):
    version = 1
    # Moving one thread skips a global lock that takes milliseconds.
    _join_file = "tasks"
    _threads_file = "tasks"

    def _limit_memory(self, directory: str, mem_bytes: int) -> None:
        write(f"{directory}/memory.limit_in_bytes", mem_bytes)
        with suppress(FileNotFoundError):
            write(f"{directory}/memory.memsw.limit_in_bytes", mem_bytes)

    def _limit_cpu(self, directory: str, cpus: int) -> None:
        # Version 1 refuses a quota above the parent's, which then is the tighter limit anyway.
        with suppress(OSError):
            write(f"{directory}/cpu.cfs_quota_us", cpus * _PERIOD_US)

    def _memory(self) -> tuple[int, int]:
        peak_bytes = self._number("memory", "memory.max_usage_in_bytes")
        return peak_bytes, self._number("memory", "memory.oom_control", b"oom_kill")

    def _cpu_us(self) -> int:
        return self._number(ACCOUNTING, "cpuacct.usage") // 1000

    def _throttled_us(self) -> int:
        return self._number("cpu", "cpu.stat", b"throttled_time") // 1000


def enable_controllers(directory: str, controllers: Iterable[str]) -> None:
    """Let the children of a version 2 cgroup use these controllers."""
    write(f"{directory}/cgroup.subtree_control", " ".join(f"+{name}" for name in controllers))
