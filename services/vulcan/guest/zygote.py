"""The jail's warm parent. It forks one machine for each request and never sees a user's data."""

import _signal  # type: ignore[import-not-found]
import _socket
import fcntl
import json
import os
import struct
from typing import Any, NoReturn

from . import layout, linux, wire

_NAMESPACES = linux.NEW_USER | linux.NEW_MOUNTS | linux.NEW_PIDS | linux.NEW_NETWORK | linux.NEW_IPC | linux.NEW_UTS
_MAX_DESCRIPTORS = 12
_MAX_REQUEST_BYTES = 16384


def serve(settings: dict[str, Any]) -> int:
    """Returns only in a new machine, with the descriptor of its link to the host."""
    if os.getuid() == 0:
        _leave_root()
    linux.forbid_new_privileges()
    machine_filter = b""
    if settings["seccomp"]:
        linux.load_filter(linux.read_file(f"{layout.HOME}/zygote.bpf"))
        machine_filter = linux.read_file(f"{layout.HOME}/machine.bpf")
    _signal.signal(_signal.SIGCHLD, _signal.SIG_IGN)
    control = _socket.socket(fileno=settings["control"])
    while True:
        request, rights, _, _ = control.recvmsg(_MAX_REQUEST_BYTES, _socket.CMSG_SPACE(4 * _MAX_DESCRIPTORS))
        if not request:
            os._exit(0)
        descriptors = list(memoryview(rights[0][2]).cast("i"))
        try:
            pidfd = linux.fork_into(_NAMESPACES)
        except OSError as error:
            control.send(str(error).encode())
        else:
            if pidfd is None:
                control.close()
                return _become_machine(json.loads(request), descriptors, machine_filter)
            control.sendmsg([b"ok"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("i", pidfd))])
            os.close(pidfd)
        for descriptor in descriptors:
            os.close(descriptor)


def _leave_root() -> None:
    """Under a root server, become a user that owns nothing on the host."""
    # bubblewrap covers these for root. The kernel gives a machine its own /proc only if none is covered.
    for line in linux.read_file("/proc/self/mounts").decode().splitlines():
        if (target := line.split()[1]).startswith("/proc/"):
            linux.unmount(target)
    os.setresgid(*[layout.USER_ID] * 3)
    os.setresuid(*[layout.USER_ID] * 3)
    # Changing the user undid both.
    linux.set_dumpable(True)
    linux.die_with_parent()


def _become_machine(request: dict[str, Any], descriptors: list[int], machine_filter: bytes) -> int:
    cgroups, kept = descriptors[: request["cgroups"]], descriptors[request["cgroups"] :]
    try:
        _furnish(cgroups, request)
        if machine_filter:
            linux.load_filter(machine_filter)
        if request["monitor"]:
            _run_monitor(request["monitor"], kept)
        if not machine_filter:
            raise OSError("a program never runs in a jail without seccomp")
    except OSError as error:
        os.write(kept[0], wire.frame(wire.FAILURE_CHANNEL, wire.CLOSE, str(error).encode()))
        os._exit(1)
    return kept[0]


def _furnish(cgroups: list[int], request: dict[str, Any]) -> None:
    for cgroup in cgroups:
        os.write(cgroup, b"0")
        os.close(cgroup)
    linux.unshare(linux.NEW_CGROUP)
    mapping = b"%d %d 1" % (layout.USER_ID, layout.USER_ID)
    linux.write_file("/proc/self/setgroups", b"deny")
    linux.write_file("/proc/self/uid_map", mapping)
    linux.write_file("/proc/self/gid_map", mapping)
    linux.mount("proc", "/proc", "proc", linux.NO_SETUID | linux.NO_DEVICES | linux.NO_EXEC)
    linux.mount("devpts", "/dev/pts", "devpts", linux.NO_SETUID, "newinstance,ptmxmode=0666,max=64")
    # A bind of the store is read-only, as the store is.
    for target, source in request["attached"].items():
        linux.mount(f"{layout.STORE}/{source}", target, flags=linux.BIND)
    linux.mount("empty", layout.STORE, "tmpfs", linux.READ_ONLY)
    layout.mount_scratch(request["disk_mb"])
    linux.raise_loopback()
    linux.forbid_new_privileges()


def _run_monitor(monitor: dict[str, Any], descriptors: list[int]) -> NoReturn:
    """Become QEMU or runsc."""
    for path, text in monitor["files"].items():
        linux.write_file(path, text.encode())
    if monitor["cores"]:
        os.sched_setaffinity(0, monitor["cores"])
    if monitor["seccomp"]:
        linux.load_filter(bytes.fromhex(monitor["seccomp"]))
    moved = [fcntl.fcntl(each, fcntl.F_DUPFD, _MAX_DESCRIPTORS * 8) for each in descriptors]
    placed = [moved[index] for index in monitor["descriptors"]]
    for target, descriptor in enumerate(placed):
        os.dup2(descriptor, target)
    os.closerange(len(placed), 1 << 16)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)
    os.execve(monitor["argv"][0], monitor["argv"], {})
