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

from . import cgroup, layout, linux, processes
from .cores import Cores
from .meters import CgroupMeter, GVisorWatchdog, Meter, Watchdog
from .wire import Request

# Python ignores these signals, and an ignored signal stays ignored across exec.
IGNORED_BY_PYTHON = (_signal.SIGPIPE, _signal.SIGXFSZ)
_MAX_OPEN_FILES = 4096
# The C library gives each new thread this much address space too.
_MAX_STACK_MB = 1024
_MAX_GVISOR_STACK_MB = 128
# A program has this score, so that when memory runs out the kernel takes the program and not the agent.
_OOM_SCORE_FILE = "/proc/self/oom_score_adj"
_FIRST_TO_DIE = b"1000"

# These are places in a row of /etc/passwd. The first two hold for /etc/group as well.
_NAME = 0
_ID = 2
_GROUP_ID = 3
_HOME = 5
_PASSWD_FIELDS = 7
_MAX_TABLE_BYTES = 1 << 20

_ADD_ENTROPY = 0x40085203  # RNDADDENTROPY
_RESEED = 0x5207  # RNDRESEEDCRNG
# No guest has this many processors, so a quota of them is no quota.
_UNLIMITED_CPUS = 1024
_CGROUPS = "/sys/fs/cgroup"
_PROGRAM_CGROUP = f"{_CGROUPS}/program"
_DISK_DRIVER = "/sys/bus/virtio/drivers/virtio_blk"


class Platform:
    """The jail, which the warm parent has already set up. The agent has the program's user id."""

    # The kernel turns keys such as Ctrl-C into signals.
    terminal_keys_signal = True
    # This descriptor of the agent's own _OOM_SCORE_FILE is opened before the first spawn.
    _oom_score: int | None = None

    def prepare(self, request: Request) -> None:
        """Set up the machine as the host's `prepare` request asks."""
        self._limits: dict[str, int] = request["limits"]
        # The agent must enforce these limits, since no cgroup of the host's does.
        self._watched: list[str] = request["watched"]
        if request["has_deep_stack"]:
            _deepen_stacks(min(self._limits["mem_mb"], _MAX_STACK_MB) << 20)

    def enter(self) -> None:
        """Confine the calling process, which is the program's and still has the agent's privileges."""
        self._limit_tasks_in_jail()
        linux.set_dumpable(allowed=True)
        linux.write_file(_OOM_SCORE_FILE, _FIRST_TO_DIE)

    def spawn(self, argv: list[str], env: dict[str, str], cwd: str, descriptors: list[int]) -> int | None:
        """Start a command as `enter` would leave it, without copying the agent. Return None if that takes a fork.

        The child inherits all that it needs, and executing as an ordinary user drops the capabilities.
        """
        if self._oom_score is None:
            if processes.exist():
                return None
            self._oom_score = self._prepare_to_spawn()
        # For a moment the agent takes on the directory and the score that the child is to inherit.
        os.chdir(cwd)
        os.write(self._oom_score, _FIRST_TO_DIE)
        try:
            placing = [(os.POSIX_SPAWN_DUP2, each, target) for target, each in enumerate(descriptors)]
            return os.posix_spawnp(argv[0], argv, env, file_actions=placing, setsid=True, setsigdef=IGNORED_BY_PYTHON)
        finally:
            os.write(self._oom_score, self._usual_oom_score)
            os.chdir(layout.WORKSPACE)

    def settle(self) -> None:
        """Do ahead of time what would otherwise be done bit by bit while a program waits."""

    def cores(self) -> Cores:
        """Return the cores that the machine's processes are to have."""
        return Cores(self._limits["cpus"], are_real=True)

    def meter(self) -> Meter:
        """Return a new meter, which counts from now."""
        if self._watched:
            return Watchdog(self._limits, self._watched)
        return Meter()

    @contextlib.contextmanager
    def as_user(self) -> Iterator[None]:
        """Open files with the program's rights for the length of the block."""
        yield

    def _prepare_to_spawn(self) -> int:
        """Give the agent the limits that its children must inherit, and return a descriptor of its OOM score.

        The agent is open to its user meanwhile, so no program may be running.
        """
        limit_resources()
        self._limit_tasks_in_jail()
        linux.set_dumpable(allowed=True)
        try:
            for name in os.listdir("/proc/self/fd"):
                with contextlib.suppress(OSError):
                    os.set_inheritable(int(name), False)
            self._usual_oom_score = linux.read_file(_OOM_SCORE_FILE)
            return os.open(_OOM_SCORE_FILE, os.O_WRONLY)
        finally:
            linux.set_dumpable(allowed=False)

    def _limit_tasks_in_jail(self) -> None:
        if "processes" in self._watched:
            # The agent counts too.
            _limit_tasks(self._limits["processes"] + 1)


class _OwnKernel(Platform):
    """A machine that has a kernel to itself, in which the agent is root."""

    _uid = layout.USER_ID
    _gid = layout.USER_ID

    def spawn(self, argv: list[str], env: dict[str, str], cwd: str, descriptors: list[int]) -> None:
        """Start nothing, because leaving root takes a fork."""

    def enter(self) -> None:
        linux.forbid_new_privileges()
        os.setgroups([])
        os.setresgid(self._gid, self._gid, self._gid)
        os.setresuid(self._uid, self._uid, self._uid)

    @contextlib.contextmanager
    def as_user(self) -> Iterator[None]:
        os.setegid(self._gid)
        os.seteuid(self._uid)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(0)


class GVisor(_OwnKernel):
    """A machine on gVisor's kernel. It is the only kind that can have an OCI image as its root."""

    # Only later releases of gVisor do this.
    terminal_keys_signal = False

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        self._enlarge_stacks()
        layout.show_processors(self._limits["cpus"])
        if request["image_user"] is not None:
            self._enter_image(request["image_user"])
        elif not linux.understands_no_automount():
            _work_around_no_automount()
        layout.mount_scratch(request["disk_mb"], (self._uid, self._gid), limit_files=False)

    def enter(self) -> None:
        # gVisor goes on counting this process as root's, beside the agent. So a program that runs as root needs room
        # for one task more, and any other has one task that is not counted.
        if self._uid == 0:
            _limit_tasks(self._limits["processes"] + 1)
        else:
            _limit_tasks(self._limits["processes"] - 1)
        super().enter()

    def meter(self) -> Meter:
        return GVisorWatchdog(self._limits, self._watched)

    def cores(self) -> Cores:
        return Cores(self._limits["cpus"], are_real=False)

    def _enlarge_stacks(self) -> None:
        """Give every program a large stack from the start, and keep it from changing that.

        gVisor's stacks do not grow. Each gets the size of the limit when its program starts, and 8 MB if there is none.
        """
        stack_bytes = min(_MAX_GVISOR_STACK_MB, self._limits["mem_mb"] // 2) << 20
        resource.setrlimit(resource.RLIMIT_STACK, (stack_bytes, resource.RLIM_INFINITY))
        linux.load_filter(linux.read_file(f"{layout.HOME}/fixed-stack.bpf"))

    def _enter_image(self, user: str) -> None:
        for place in ("/proc", "/dev", "/dev/pts"):
            linux.mount(place, layout.IMAGE + place, flags=linux.BIND)
        os.chroot(layout.IMAGE)
        os.chdir("/")
        self._uid, self._gid, home = _resolve_image_user(user)
        os.environ.clear()
        os.environ["HOME"] = home


class MicroVm(_OwnKernel):
    """A Linux guest under QEMU. It is prepared once before its snapshot is taken, and again in each restored copy."""

    def __init__(self) -> None:
        linux.raise_loopback()
        self._random = os.open("/dev/urandom", os.O_WRONLY)
        self._cgroup_limits = (0, 0, 0)
        cgroup.enable_controllers(_CGROUPS, cgroup.CONTROLLERS)
        self._group = cgroup.V2Group(dict.fromkeys((*cgroup.CONTROLLERS, cgroup.ACCOUNTING), _PROGRAM_CGROUP))
        # Each copy has its own environment behind this disk, so the driver must look at it afresh.
        self._environment_disk = os.path.basename(os.readlink("/sys/block/vdb/device"))
        cgroup.write(f"{_DISK_DRIVER}/unbind", self._environment_disk)

    @staticmethod
    def open_link() -> int:
        """Return a descriptor of the guest's one virtio port, which leads to the host."""
        [port] = os.listdir("/sys/class/virtio-ports")
        return os.open(f"/dev/{port}", os.O_RDWR)

    def prepare(self, request: Request) -> None:
        super().prepare(request)
        # The guest's processors are its CPU limit. An equal quota would throttle it whenever the host is busy.
        limits = (_UNLIMITED_CPUS, self._limits["mem_mb"] << 20, self._limits["processes"])
        is_restored_copy = "entropy" in request
        if is_restored_copy:
            self._wake(request)
            # Under emulation, code that need not run is time saved, because each copy translates it anew.
            if limits != self._cgroup_limits:
                self._group.limit(*limits)
        else:
            layout.mount_scratch(request["disk_mb"], awaits_packages=True)
            self._group.create(*limits)
        self._cgroup_limits = limits

    def enter(self) -> None:
        cgroup.write(f"{_PROGRAM_CGROUP}/cgroup.procs", 0)
        super().enter()

    def settle(self) -> None:
        linux.map_files()
        linux.own_pages(linux.writable_regions())

    def meter(self) -> Meter:
        return CgroupMeter(self._group)

    def _wake(self, request: Request) -> None:
        """Give a restored copy the right time, a random state of its own, and its environment."""
        time.clock_settime(time.CLOCK_REALTIME, request["time"])
        entropy = bytes.fromhex(request["entropy"])
        header = struct.pack("ii", len(entropy) * 8, len(entropy))  # struct rand_pool_info: bits, then bytes
        fcntl.ioctl(self._random, _ADD_ENTROPY, header + entropy)
        fcntl.ioctl(self._random, _RESEED)
        if request["has_environment"]:
            cgroup.write(f"{_DISK_DRIVER}/bind", self._environment_disk)
            linux.mount("/dev/vdb", layout.ENVIRONMENT, "erofs", linux.READ_ONLY | linux.NO_SETUID | linux.NO_DEVICES)
            layout.link_node_packages()


def limit_resources() -> None:
    """Forbid core dumps and bound the open files, for this process and its children."""
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    open_files = min(_MAX_OPEN_FILES, hard_limit)
    resource.setrlimit(resource.RLIMIT_NOFILE, (open_files, open_files))


def _deepen_stacks(stack_bytes: int) -> None:
    """Let the stacks of the programs that this process starts grow so large, or as large as the host allows."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_STACK)
    if hard_limit != resource.RLIM_INFINITY:
        stack_bytes = min(stack_bytes, hard_limit)
    resource.setrlimit(resource.RLIMIT_STACK, (stack_bytes, hard_limit))


def _work_around_no_automount() -> None:
    """Make `ls` and `stat` work on a gVisor that refuses one of their flags."""
    if os.path.getsize(layout.NO_AUTOMOUNT_LIBRARY):
        os.environ["LD_PRELOAD"] = layout.NO_AUTOMOUNT_LIBRARY
    else:
        os.environ["PATH"] = f"{layout.STAND_INS}:{os.environ['PATH']}"


def _limit_tasks(count: int) -> None:
    resource.setrlimit(resource.RLIMIT_NPROC, (count, count))


def _resolve_image_user(user: str) -> tuple[int, int, str]:
    """Return the user id, group id and home for an image's `User`, such as "", "app" or "77:staff"."""
    name, _, group = user.partition(":")
    uid = name or "0"
    gid = "0"
    home = layout.WORKSPACE
    if account := _look_up("/etc/passwd", uid, numeric_fields=(_ID, _GROUP_ID)):
        uid = account[_ID]
        gid = account[_GROUP_ID]
        home = account[_HOME]
    if group:
        row = _look_up("/etc/group", group, numeric_fields=(_ID,))
        gid = row[_ID] if row else group
    return int(uid), int(gid), home


def _look_up(table: str, key: str, numeric_fields: tuple[int, ...]) -> list[str] | None:
    """Return the first sound row of an image's passwd or group file that has a name or a number.

    A number needs no row, and then None is returned. A name without a row raises OSError.
    """
    with contextlib.suppress(OSError), open(table, "rb") as file:
        for line in file.read(_MAX_TABLE_BYTES).decode(errors="replace").splitlines():
            row = line.split(":")
            while len(row) < _PASSWD_FIELDS:
                row.append("")
            if key in (row[_NAME], row[_ID]) and all(row[place].isdecimal() for place in numeric_fields):
                return row
    if not key.isdecimal():
        raise OSError(errno.ENOENT, f"the image names {key!r}, which its {table} lacks")
    return None
