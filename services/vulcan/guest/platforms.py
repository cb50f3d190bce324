"""What the agent does differently in the jail, under gVisor and in a microVM."""

import _signal  # type: ignore[import-not-found]
import contextlib
import errno
import fcntl
import os
import resource
import struct
import time
import warnings  # noqa: F401  os.execvpe imports it, which would fail inside an image.
from collections.abc import Iterator
from typing import Any

from . import cgroup, layout, linux, processes
from .meters import CgroupMeter, GVisorWatchdog, Meter, Watchdog

Request = dict[str, Any]

_ADD_ENTROPY, _RESEED = 0x40085203, 0x5207
# When memory runs out, the kernel takes the program and not the agent.
_OOM_SCORE, _FIRST_TO_DIE = "/proc/self/oom_score_adj", b"1000"
_OPEN_FILES = 4096
# An ignored signal stays ignored across exec.
IGNORED_BY_PYTHON = (_signal.SIGPIPE, _signal.SIGXFSZ)
_NO_CPU_QUOTA = 1024
_CGROUPS = "/sys/fs/cgroup"
_DISK_DRIVER = "/sys/bus/virtio/drivers/virtio_blk"


class Platform:
    """The jail, which the warm parent has already furnished. The agent has the program's user id."""

    terminal_keys_signal = True
    _oom_score: int | None = None

    def prepare(self, request: Request) -> None:
        self._limits: dict[str, int] = request["limits"]
        self._self_limiting: bool = request["self_limiting"]

    def enter(self) -> None:
        """Runs in the program's process, while it still has the agent's privileges."""
        if self._self_limiting:
            # The agent counts too.
            _limit_tasks(self._limits["processes"] + 1)
        linux.set_dumpable(True)
        linux.write_file(_OOM_SCORE, _FIRST_TO_DIE)

    def spawn(self, argv: list[str], env: dict[str, str], cwd: str, descriptors: list[int]) -> int | None:
        """Start a command as `enter` would leave it, without copying the agent. None where that takes a fork.

        The child inherits all that it needs, and executing as an ordinary user drops the capabilities.
        """
        if self._oom_score is None:
            if processes.exist():
                return None
            self._oom_score = self._become_heritable()
        os.chdir(cwd)
        os.write(self._oom_score, _FIRST_TO_DIE)
        try:
            placing = [(os.POSIX_SPAWN_DUP2, each, target) for target, each in enumerate(descriptors)]
            return os.posix_spawnp(argv[0], argv, env, file_actions=placing, setsid=True, setsigdef=IGNORED_BY_PYTHON)
        finally:
            os.write(self._oom_score, self._usual_oom_score)
            os.chdir(layout.WORKSPACE)

    def _become_heritable(self) -> int:
        """The agent is open to its user meanwhile, so no program may be running."""
        limit_resources()
        if self._self_limiting:
            _limit_tasks(self._limits["processes"] + 1)
        linux.set_dumpable(True)
        try:
            for name in os.listdir("/proc/self/fd"):
                with contextlib.suppress(OSError):
                    os.set_inheritable(int(name), False)
            self._usual_oom_score = linux.read_file(_OOM_SCORE)
            return os.open(_OOM_SCORE, os.O_WRONLY)
        finally:
            linux.set_dumpable(False)

    def settle(self) -> None:
        """Do now what would otherwise be done bit by bit, while a program waits."""

    def meter(self) -> Meter:
        return Watchdog(**self._limits) if self._self_limiting else Meter()

    @contextlib.contextmanager
    def as_user(self) -> Iterator[None]:
        """Files are opened with the program's rights."""
        yield


class _OwnKernel(Platform):
    """The machine has a kernel to itself, in which the agent is root."""

    _user = (layout.USER_ID, layout.USER_ID)

    def spawn(self, argv: list[str], env: dict[str, str], cwd: str, descriptors: list[int]) -> None:
        """Leaving root takes a fork."""

    def enter(self) -> None:
        linux.forbid_new_privileges()
        os.setgroups([])
        os.setresgid(*[self._user[1]] * 3)
        os.setresuid(*[self._user[0]] * 3)

    @contextlib.contextmanager
    def as_user(self) -> Iterator[None]:
        os.setegid(self._user[1])
        os.seteuid(self._user[0])
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)


class GVisor(_OwnKernel):
    # Only later releases do.
    terminal_keys_signal = False

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        if request["image_user"] is not None:
            self._enter_image(request["image_user"])
        elif not linux.understands_no_automount():
            os.environ["PATH"] = f"{layout.STAND_INS}:{os.environ['PATH']}"
        layout.mount_scratch(request["disk_mb"], self._user, limit_files=False)

    def enter(self) -> None:
        # gVisor goes on counting this process as root's, beside the agent.
        _limit_tasks(self._limits["processes"] + (1 if self._user[0] == 0 else -1))
        super().enter()

    def meter(self) -> Meter:
        return GVisorWatchdog(**self._limits)

    def _enter_image(self, user: str) -> None:
        for place in ("/proc", "/dev", "/dev/pts"):
            linux.mount(place, layout.IMAGE + place, flags=linux.BIND)
        os.chroot(layout.IMAGE)
        os.chdir("/")
        name, _, group = user.partition(":")
        account = _look_up("/etc/passwd", name or "0") or ["", "", name or "0", "0", "", layout.WORKSPACE]
        self._user = (
            int(account[2]),
            int((_look_up("/etc/group", group) or ["", "", group])[2] if group else account[3]),
        )
        os.environ.clear()
        os.environ["HOME"] = account[5]


class MicroVm(_OwnKernel):
    """It is prepared once before its snapshot is taken, and again first thing in each restored copy."""

    def __init__(self) -> None:
        linux.raise_loopback()
        self._random = os.open("/dev/urandom", os.O_WRONLY)
        self._limits_set = (0, 0, 0)
        cgroup.enable_controllers(_CGROUPS)
        self._group = cgroup.V2Group(dict.fromkeys(cgroup.V2_CONTROLLERS, f"{_CGROUPS}/program"))
        # Each copy has its own environment behind this disk, so the driver must look at it afresh.
        self._environment_disk = os.path.basename(os.readlink("/sys/block/vdb/device"))
        cgroup.write(f"{_DISK_DRIVER}/unbind", self._environment_disk)

    @staticmethod
    def open_link() -> int:
        [port] = os.listdir("/sys/class/virtio-ports")
        return os.open(f"/dev/{port}", os.O_RDWR)

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        # The guest's processors are its CPU limit. An equal quota would throttle it whenever the host is busy.
        limits = _NO_CPU_QUOTA, self._limits["mem_mb"] << 20, self._limits["processes"]
        if "entropy" in request:
            self._wake(request)
            # Under emulation, code that need not run is time saved: each copy translates it anew.
            if limits != self._limits_set:
                self._group.limit(*limits)
        else:
            layout.mount_scratch(request["disk_mb"])
            self._group.create(*limits)
        self._limits_set = limits

    def _wake(self, request: Request) -> None:
        time.clock_settime(time.CLOCK_REALTIME, request["time"])
        entropy = bytes.fromhex(request["entropy"])
        fcntl.ioctl(self._random, _ADD_ENTROPY, struct.pack("ii", len(entropy) * 8, len(entropy)) + entropy)
        fcntl.ioctl(self._random, _RESEED)
        if request["has_environment"]:
            cgroup.write(f"{_DISK_DRIVER}/bind", self._environment_disk)
            linux.mount("/dev/vdb", layout.ENVIRONMENT, "erofs", linux.READ_ONLY | linux.NO_SETUID | linux.NO_DEVICES)

    def enter(self) -> None:
        cgroup.write(f"{_CGROUPS}/program/cgroup.procs", 0)
        super().enter()

    def settle(self) -> None:
        linux.map_files()
        linux.own_pages(linux.writable_regions())

    def meter(self) -> Meter:
        return CgroupMeter(self._group)


def limit_resources() -> None:
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    open_files = min(_OPEN_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)[1])
    resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, open_files))


def _limit_tasks(count: int) -> None:
    resource.setrlimit(resource.RLIMIT_NPROC, (count, count))


def _look_up(table: str, key: str) -> list[str] | None:
    """The row of an image's passwd or group file for a name or a number. A number needs no row."""
    with contextlib.suppress(OSError), open(table, "rb") as file:
        for line in file.read(1 << 20).decode(errors="replace").splitlines():
            row = [*line.split(":"), *[""] * 6]
            if key in (row[0], row[2]) and row[2].isdecimal() and (row[3].isdecimal() or table == "/etc/group"):
                return row
    if not key.isdecimal():
        raise OSError(errno.ENOENT, f"the image names {key!r}, which its {table} lacks")
    return None
