"""The system calls that the standard library does not wrap.

The kernel's own name for each constant stands beside it.
"""

import _socket
import ctypes
import fcntl
import os
import struct
from _signal import SIGCHLD, SIGKILL  # type: ignore[import-not-found]

NEW_MOUNTS = 0x00020000  # CLONE_NEWNS
NEW_CGROUP = 0x02000000  # CLONE_NEWCGROUP
NEW_UTS = 0x04000000  # CLONE_NEWUTS
NEW_IPC = 0x08000000  # CLONE_NEWIPC
NEW_USER = 0x10000000  # CLONE_NEWUSER
NEW_PIDS = 0x20000000  # CLONE_NEWPID
NEW_NETWORK = 0x40000000  # CLONE_NEWNET
_CLONE_PIDFD = 0x1000
_CLONE_INTO_CGROUP = 0x200000000
_CLONE3_SYSCALL = 435  # __NR_clone3
_CLONE_SYSCALL = {"x86_64": 56, "aarch64": 220}  # __NR_clone

READ_ONLY = 1  # MS_RDONLY
NO_SETUID = 2  # MS_NOSUID
NO_DEVICES = 4  # MS_NODEV
NO_EXEC = 8  # MS_NOEXEC
BIND = 4096  # MS_BIND
_DETACH = 2  # MNT_DETACH

_SET_PARENT_DEATH_SIGNAL = 1  # PR_SET_PDEATHSIG
_SET_DUMPABLE = 4  # PR_SET_DUMPABLE
_SET_SECCOMP = 22  # PR_SET_SECCOMP
_DROP_BOUNDING = 24  # PR_CAPBSET_DROP
_SET_NO_NEW_PRIVILEGES = 38  # PR_SET_NO_NEW_PRIVS
_SECCOMP_FILTER = 2  # SECCOMP_MODE_FILTER
_INSTRUCTION_BYTES = 8  # sizeof(struct sock_filter)

_CAPABILITY_VERSION = 0x20080522  # _LINUX_CAPABILITY_VERSION_3
_CAPABILITY_SETS_BYTES = 24  # sizeof(struct __user_cap_data_struct[2])
_MAX_CAPABILITIES = 64

_WORKING_DIRECTORY = -100  # AT_FDCWD
_NO_AUTOMOUNT = 0x800  # AT_NO_AUTOMOUNT
_STATX_BYTES = 256  # sizeof(struct statx)

_POPULATE_READ = 22  # MADV_POPULATE_READ
_POPULATE_WRITE = 23  # MADV_POPULATE_WRITE

_SET_INTERFACE_FLAGS = 0x8914  # SIOCSIFFLAGS
_INTERFACE_UP = 1  # IFF_UP

# Closing every descriptor below this number closes them all.
DESCRIPTOR_CEILING = 1 << 16
# A larger region of memory is not populated ahead of its use.
_MAX_REGION_BYTES = 4 << 20

# PyDLL keeps the GIL during a call, which a fork requires.
_libc = ctypes.PyDLL(None, use_errno=True)
_libc.prctl.argtypes = [ctypes.c_int, ctypes.c_ulong, ctypes.c_ulong, ctypes.c_ulong, ctypes.c_ulong]
_libc.mount.argtypes = [ctypes.c_char_p, ctypes.c_char_p, ctypes.c_char_p, ctypes.c_ulong, ctypes.c_char_p]
_libc.madvise.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
_libc.syscall.argtypes = [ctypes.c_long] * 6
# These are looked up once, in the warm parent, and not again in each machine.
_capset = _libc.capset
_unshare = _libc.unshare
current_core = _libc.sched_getcpu
_before_fork = ctypes.pythonapi.PyOS_BeforeFork
_after_fork_in_child = ctypes.pythonapi.PyOS_AfterFork_Child
_after_fork_in_parent = ctypes.pythonapi.PyOS_AfterFork_Parent
# Unlike os._exit, this flushes what C code has printed.
exit_process = _libc.exit


def _check(result: int, what: str) -> None:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")


def fork_into(namespaces: int, cgroup: int | None = None) -> int | None:
    """Fork straight into new namespaces, which saves a second fork. Return the child's pidfd, or None in the child.

    `cgroup` is a descriptor of a version 2 cgroup in which the child is to start. That needs Linux 5.7.
    """
    pidfd = ctypes.c_int(-1)
    flags = namespaces | _CLONE_PIDFD
    if cgroup is None:
        call = (_CLONE_SYSCALL[os.uname().machine], flags | SIGCHLD, 0, ctypes.addressof(pidfd), 0, 0)
    else:
        # In struct clone_args, two fields come between the pidfd and the signal, and five more before the cgroup.
        packed = struct.pack("QQ16xQ40xQ", flags | _CLONE_INTO_CGROUP, ctypes.addressof(pidfd), SIGCHLD, cgroup)
        arguments = ctypes.create_string_buffer(packed)
        call = (_CLONE3_SYSCALL, ctypes.addressof(arguments), len(packed), 0, 0, 0)
    _before_fork()
    pid = _libc.syscall(*call)
    if pid == 0:
        _after_fork_in_child()
        return None
    _after_fork_in_parent()
    _check(pid, "create namespaces")
    return pidfd.value


def unshare(namespaces: int) -> None:
    _check(_unshare(namespaces), "unshare")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    result = _libc.mount(source.encode(), target.encode(), kind.encode(), flags, options.encode())
    _check(result, f"mount {target}")


def unmount(target: str) -> None:
    _check(_libc.umount2(target.encode(), _DETACH), f"unmount {target}")


def raise_loopback() -> None:
    """Bring up the loopback interface, which is down in a new network namespace."""
    handle = _socket.socket(_socket.AF_INET, _socket.SOCK_DGRAM)
    request = struct.pack("16sH22x", b"lo", _INTERFACE_UP)  # struct ifreq
    fcntl.ioctl(handle.fileno(), _SET_INTERFACE_FLAGS, request)
    handle.close()


def set_dumpable(*, allowed: bool) -> None:
    """Set whether processes of the same user may open this one's memory and descriptors."""
    _check(_libc.prctl(_SET_DUMPABLE, allowed, 0, 0, 0), "set dumpable")


def die_with_parent() -> None:
    _check(_libc.prctl(_SET_PARENT_DEATH_SIGNAL, SIGKILL, 0, 0, 0), "set the parent death signal")


def forbid_new_privileges() -> None:
    """See that nothing that this process or its children execute can gain a capability."""
    _check(_libc.prctl(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0), "set no_new_privs")
    # The call fails past the kernel's last capability, and at once for a process that may not change the set.
    for capability in range(_MAX_CAPABILITIES):
        if _libc.prctl(_DROP_BOUNDING, capability, 0, 0, 0) != 0:
            break


def drop_capabilities() -> None:
    header = struct.pack("Ii", _CAPABILITY_VERSION, 0)  # Process 0 is the caller.
    empty_sets = bytes(_CAPABILITY_SETS_BYTES)
    _check(_capset(header, empty_sets), "drop capabilities")


def load_filter(program: bytes) -> None:
    """Add a compiled seccomp filter to those of this process."""
    instructions = ctypes.create_string_buffer(program)
    count = len(program) // _INSTRUCTION_BYTES
    header = ctypes.create_string_buffer(struct.pack("HP", count, ctypes.addressof(instructions)))  # struct sock_fprog
    _check(_libc.prctl(_SET_SECCOMP, _SECCOMP_FILTER, ctypes.addressof(header), 0, 0), "load the seccomp filter")


def writable_regions() -> list[tuple[int, int]]:
    """Return the start and the length of each region of this process's private writable memory."""
    return _regions(b"rw-p")


def _regions(*permissions: bytes) -> list[tuple[int, int]]:
    regions = []
    for line in read_file("/proc/self/maps").splitlines():
        span, its_permissions, _ = line.split(maxsplit=2)
        if its_permissions not in permissions:
            continue
        start, end = span.split(b"-")
        length = int(end, 16) - int(start, 16)
        if length <= _MAX_REGION_BYTES:
            regions.append((int(start, 16), length))
    return regions


def map_files() -> None:
    """Read in and map all of this process's code."""
    for start, length in _regions(b"r-xp", b"r--p"):
        _libc.madvise(start, length, _POPULATE_READ)


def own_pages(regions: list[tuple[int, int]]) -> None:
    """Copy shared pages now, in bulk, and not one fault at a time later. An old kernel just refuses."""
    for start, length in regions:
        _libc.madvise(start, length, _POPULATE_WRITE)


def understands_no_automount() -> bool:
    """Return whether statx takes AT_NO_AUTOMOUNT, which GNU's ls and stat pass and an old gVisor refuses."""
    result = _libc.statx(_WORKING_DIRECTORY, b"/", _NO_AUTOMOUNT, 0, ctypes.create_string_buffer(_STATX_BYTES))
    return bool(result == 0)


def read_file(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def write_file(path: str, data: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(data)
