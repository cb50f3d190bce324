"""The system calls that the standard library does not wrap."""

import _socket
import ctypes
import fcntl
import os
import struct
from _signal import SIGCHLD, SIGKILL  # type: ignore[import-not-found]

NEW_MOUNTS = 0x00020000
NEW_CGROUP = 0x02000000
NEW_UTS = 0x04000000
NEW_IPC = 0x08000000
NEW_USER = 0x10000000
NEW_PIDS = 0x20000000
NEW_NETWORK = 0x40000000

READ_ONLY, NO_SETUID, NO_DEVICES, NO_EXEC, BIND = 1, 2, 4, 8, 4096

_CLONE = {"x86_64": 56, "aarch64": 220}
_CLONE_PIDFD = 0x1000
_SET_DUMPABLE, _SET_SECCOMP, _DROP_BOUNDING, _SET_NO_NEW_PRIVILEGES = 4, 22, 24, 38
_SET_PARENT_DEATH_SIGNAL = 1
_SECCOMP_FILTER = 2
_CAPABILITY_VERSION = 0x20080522
_DETACH = 2
_WORKING_DIRECTORY, _NO_AUTOMOUNT = -100, 0x800
_POPULATE_READ, _POPULATE_WRITE = 22, 23
_MAX_REGION_BYTES = 4 << 20
_SET_INTERFACE_FLAGS, _INTERFACE_UP = 0x8914, 1

# PyDLL keeps the GIL during a call, which a fork requires.
_libc = ctypes.PyDLL(None, use_errno=True)
_libc.prctl.argtypes = [ctypes.c_int, *[ctypes.c_ulong] * 4]
_libc.mount.argtypes = [*[ctypes.c_char_p] * 3, ctypes.c_ulong, ctypes.c_char_p]
_libc.madvise.argtypes = [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
_libc.syscall.argtypes = [ctypes.c_long] * 6
_capset, _unshare = _libc.capset, _libc.unshare
# Unlike os._exit, it flushes what C code has printed.
exit_process = _libc.exit
_before_fork = ctypes.pythonapi.PyOS_BeforeFork
_in_child, _in_parent = ctypes.pythonapi.PyOS_AfterFork_Child, ctypes.pythonapi.PyOS_AfterFork_Parent


def _check(result: int, what: str) -> None:
    if result < 0:
        number = ctypes.get_errno()
        raise OSError(number, f"{what}: {os.strerror(number)}")


def fork_into(namespaces: int) -> int | None:
    """Fork straight into new namespaces, which saves a second fork. A pidfd in the parent, None in the child."""
    pidfd = ctypes.c_int(-1)
    flags = namespaces | _CLONE_PIDFD | SIGCHLD
    _before_fork()
    pid = _libc.syscall(_CLONE[os.uname().machine], flags, 0, ctypes.addressof(pidfd), 0, 0)
    (_in_parent if pid else _in_child)()
    _check(pid, "create namespaces")
    return pidfd.value if pid else None


def unshare(namespaces: int) -> None:
    _check(_unshare(namespaces), "unshare")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    result = _libc.mount(source.encode(), target.encode(), kind.encode(), flags, options.encode())
    _check(result, f"mount {target}")


def unmount(target: str) -> None:
    _check(_libc.umount2(target.encode(), _DETACH), f"unmount {target}")


def raise_loopback() -> None:
    handle = _socket.socket(_socket.AF_INET, _socket.SOCK_DGRAM)
    fcntl.ioctl(handle.fileno(), _SET_INTERFACE_FLAGS, struct.pack("16sH22x", b"lo", _INTERFACE_UP))
    handle.close()


def set_dumpable(allowed: bool) -> None:
    """Whether processes of the same user may open this one's memory and descriptors."""
    _check(_libc.prctl(_SET_DUMPABLE, allowed, 0, 0, 0), "set dumpable")


def die_with_parent() -> None:
    _check(_libc.prctl(_SET_PARENT_DEATH_SIGNAL, SIGKILL, 0, 0, 0), "set the parent death signal")


def forbid_new_privileges() -> None:
    """Nothing that this process or its children execute can gain a capability."""
    _check(_libc.prctl(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0), "set no_new_privs")
    for capability in range(64):
        if _libc.prctl(_DROP_BOUNDING, capability, 0, 0, 0):
            break


def drop_capabilities() -> None:
    _check(_capset(struct.pack("Ii", _CAPABILITY_VERSION, 0), bytes(24)), "drop capabilities")


def load_filter(program: bytes) -> None:
    instructions = ctypes.create_string_buffer(program)
    header = ctypes.create_string_buffer(struct.pack("HP", len(program) // 8, ctypes.addressof(instructions)))
    _check(_libc.prctl(_SET_SECCOMP, _SECCOMP_FILTER, ctypes.addressof(header), 0, 0), "load the seccomp filter")


def writable_regions() -> list[tuple[int, int]]:
    """The start and length of this process's private writable memory."""
    return _regions(b"rw-p")


def _regions(*permissions: bytes) -> list[tuple[int, int]]:
    rows = [line.split() for line in read_file("/proc/self/maps").splitlines()]
    spans = [[int(bound, 16) for bound in row[0].split(b"-")] for row in rows if row[1] in permissions]
    return [(start, end - start) for start, end in spans if end - start <= _MAX_REGION_BYTES]


def map_files() -> None:
    """Read in and map all of this process's code."""
    for start, length in _regions(b"r-xp", b"r--p"):
        _libc.madvise(start, length, _POPULATE_READ)


def own_pages(regions: list[tuple[int, int]]) -> None:
    """Copy shared pages now, in bulk, and not one fault at a time later. An old kernel just refuses."""
    for start, length in regions:
        _libc.madvise(start, length, _POPULATE_WRITE)


def understands_no_automount() -> bool:
    return bool(_libc.statx(_WORKING_DIRECTORY, b"/", _NO_AUTOMOUNT, 0, ctypes.create_string_buffer(256)) == 0)


def read_file(path: str) -> bytes:
    with open(path, "rb", buffering=0) as file:
        return file.readall()


def write_file(path: str, data: bytes) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(data)
