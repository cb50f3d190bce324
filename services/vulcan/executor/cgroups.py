"""Memory, CPU and process limits by cgroup, version 2 or 1."""

import itertools
import os
from abc import ABC, abstractmethod
from contextlib import ExitStack, suppress
from pathlib import Path

from vulcan.executor import janitor
from vulcan.executor.machine import Limit, Usage

_PERIOD_US = 100_000
_V2_CONTROLLERS = ("memory", "pids", "cpu")
_V1_CONTROLLERS = (*_V2_CONTROLLERS, "cpuacct")


class NoCgroups(Exception):
    pass


def _write(path: str, value: object) -> None:
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, str(value).encode())
    finally:
        os.close(descriptor)


def _number(path: str, key: bytes | None = None) -> int:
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
        self._cpu_us_before = 0

    def create(self, cpus: int, mem_bytes: int, tasks: int) -> None:
        for directory in set(self._at.values()):
            os.mkdir(directory)
        _write(f"{self._at['pids']}/pids.max", tasks)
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

    def usage(self) -> Usage:
        peak_bytes, kills = self._memory()
        counts: dict[Limit, int] = {
            "memory": kills,
            "processes": _number(f"{self._at['pids']}/pids.events", b"max"),
            # A program that keeps exactly its CPUs busy is throttled too, but only for moments.
            "cpu": self._throttled_us() // _PERIOD_US,
        }
        return Usage(
            cpu_ms=max(0, self._cpu_us() - self._cpu_us_before) // 1000,
            peak_bytes=peak_bytes,
            limits_reached=frozenset(limit for limit, count in counts.items() if count),
        )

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


class _V2Group(Group):
    version = 2
    _join_file = "cgroup.procs"

    def _limit(self, cpus: int, mem_bytes: int) -> None:
        _write(f"{self._at['memory']}/memory.max", mem_bytes)
        with suppress(FileNotFoundError):
            _write(f"{self._at['memory']}/memory.swap.max", 0)
        _write(f"{self._at['cpu']}/cpu.max", f"{cpus * _PERIOD_US} {_PERIOD_US}")

    def _memory(self) -> tuple[int, int]:
        memory = f"{self._at['memory']}/memory"
        return _number(f"{memory}.peak"), _number(f"{memory}.events", b"oom_kill")

    def _cpu_us(self) -> int:
        return _number(f"{self._at['cpu']}/cpu.stat", b"usage_usec")

    def _throttled_us(self) -> int:
        return _number(f"{self._at['cpu']}/cpu.stat", b"throttled_usec")


class _V1Group(Group):
    version = 1
    # Moving one thread skips a global lock that takes milliseconds.
    _join_file = "tasks"

    def _limit(self, cpus: int, mem_bytes: int) -> None:
        _write(f"{self._at['memory']}/memory.limit_in_bytes", mem_bytes)
        with suppress(FileNotFoundError):
            _write(f"{self._at['memory']}/memory.memsw.limit_in_bytes", mem_bytes)
        # Version 1 refuses a quota above the parent's, which then is the tighter limit anyway.
        with suppress(OSError):
            _write(f"{self._at['cpu']}/cpu.cfs_quota_us", cpus * _PERIOD_US)

    def _memory(self) -> tuple[int, int]:
        memory = f"{self._at['memory']}/memory"
        return _number(f"{memory}.max_usage_in_bytes"), _number(f"{memory}.oom_control", b"oom_kill")

    def _cpu_us(self) -> int:
        return _number(f"{self._at['cpuacct']}/cpuacct.usage") // 1000

    def _throttled_us(self) -> int:
        return _number(f"{self._at['cpu']}/cpu.stat", b"throttled_time") // 1000


class Cgroups:
    """This process's own subtree, in which each machine gets a group."""

    def __init__(self) -> None:
        """Raises NoCgroups, saying why."""
        own = _own_cgroups()
        self._numbers = itertools.count()
        name = janitor.unique_name()
        try:
            if all(controller in own for controller in _V1_CONTROLLERS):
                self._group: type[Group] = _V1Group
                self.roots = {controller: str(own[controller] / name) for controller in _V1_CONTROLLERS}
            elif "" in own:
                self._group = _V2Group
                self.roots = dict.fromkeys(_V2_CONTROLLERS, str(_delegated(own[""]) / name))
            else:
                raise NoCgroups("no cgroup file system is mounted")
            self._create_roots()
        except OSError as error:
            raise NoCgroups(f"{error.filename or 'the cgroup'}: {error.strerror}") from error

    @property
    def version(self) -> int:
        return self._group.version

    def new_group(self) -> Group:
        name = next(self._numbers)
        return self._group({controller: f"{root}/{name}" for controller, root in self.roots.items()})

    def _create_roots(self) -> None:
        with ExitStack() as undo:
            for root in set(self.roots.values()):
                janitor.sweep(Path(root).parent)
                os.mkdir(root)
                undo.callback(os.rmdir, root)
                if self._group is _V2Group:
                    _enable_controllers(Path(root))
            undo.pop_all()


def _own_cgroups() -> dict[str, Path]:
    """This process's directory for each version 1 controller, and under "" for version 2."""
    paths: dict[str, Path] = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), Path(path))
    own = {}
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        fields = line.split()
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        for controller in {"cgroup": options.split(","), "cgroup2": [""]}.get(kind, []):
            if controller in paths and paths[controller].is_relative_to(root):
                own[controller] = mount_point / paths[controller].relative_to(root)
    return own


def _delegated(own: Path) -> Path:
    """A version 2 cgroup that hands the controllers to its children and that we may write to."""
    if _lists_controllers(own / "cgroup.controllers") and _holds_only_us(own):
        # A cgroup with processes cannot hand on controllers, so ours move one level down.
        (own / "server").mkdir(exist_ok=True)
        for pid in (own / "cgroup.procs").read_text().split():
            _write(f"{own}/server/cgroup.procs", pid)
        _enable_controllers(own)
    for directory in (own, *own.parents):
        if _lists_controllers(directory / "cgroup.subtree_control") and os.access(directory, os.W_OK):
            return directory
    raise NoCgroups(f"neither {own} nor a cgroup above it is writable and has the memory, pids and cpu controllers")


def _holds_only_us(cgroup: Path) -> bool:
    """Whether its processes are this one, its ancestors (make, an init) and its children."""
    ours, pid = set(), os.getpid()
    while pid:
        ours.add(pid)
        pid = _parent(pid)
    pids = map(int, (cgroup / "cgroup.procs").read_text().split())
    return os.access(cgroup, os.W_OK) and all(pid in ours or _parent(pid) == os.getpid() for pid in pids)


def _parent(pid: int) -> int:
    return _number(f"/proc/{pid}/status", b"PPid:")


def _lists_controllers(path: Path) -> bool:
    return path.exists() and set(_V2_CONTROLLERS) <= set(path.read_text().split())


def _enable_controllers(cgroup: Path) -> None:
    _write(f"{cgroup}/cgroup.subtree_control", " ".join(f"+{name}" for name in _V2_CONTROLLERS))
