"""The jail's warm parent. It forks one machine for each request and never sees a user's data."""

import _signal  # type: ignore[import-not-found]
import _socket
import json
import os
import struct
from typing import Any

from . import layout, linux, wire

_NAMESPACES = linux.NEW_USER | linux.NEW_MOUNTS | linux.NEW_PIDS | linux.NEW_NETWORK | linux.NEW_IPC | linux.NEW_UTS
_MAX_DESCRIPTORS = 8


def serve(settings: dict[str, Any]) -> int:
    """Returns only in a new machine, with the descriptor of its link to the host."""
    if os.getuid() == 0:
        _leave_root()
    linux.forbid_new_privileges()
    linux.load_filter(linux.read_file(f"{layout.HOME}/zygote.bpf"))
    machine_filter = linux.read_file(f"{layout.HOME}/machine.bpf")
    _signal.signal(_signal.SIGCHLD, _signal.SIG_IGN)
    control = _socket.socket(fileno=settings["control"])
    while True:
        request, rights, _, _ = control.recvmsg(4096, _socket.CMSG_SPACE(4 * _MAX_DESCRIPTORS))
        if not request:
            os._exit(0)
        link, *cgroups = memoryview(rights[0][2]).cast("i")
        try:
            pidfd = linux.fork_into(_NAMESPACES)
        except OSError as error:
            control.send(str(error).encode())
        else:
            if pidfd is None:
                control.close()
                _furnish_or_exit(link, cgroups, json.loads(request), machine_filter)
                return link
            control.sendmsg([b"ok"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("i", pidfd))])
            os.close(pidfd)
        for descriptor in (link, *cgroups):
            os.close(descriptor)


def _leave_root() -> None:
    """Under a root server, become a user that owns nothing on the host."""
    # bubblewrap covers these for root. The kernel gives a machine its own /proc only if none is covered.
    for line in linux.read_file("/proc/self/mounts").decode().splitlines():
        if (target := line.split()[1]).startswith("/proc/"):
            linux.unmount(target)
    os.setgroups([])
    os.setresgid(*[layout.USER_ID] * 3)
    os.setresuid(*[layout.USER_ID] * 3)
    # Changing the user undid both.
    linux.set_dumpable(True)
    linux.die_with_parent()


def _furnish_or_exit(link: int, cgroups: list[int], request: dict[str, Any], machine_filter: bytes) -> None:
    try:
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
        layout.mount_scratch(request["disk_mb"])
        linux.raise_loopback()
        linux.forbid_new_privileges()
        linux.load_filter(machine_filter)
    except OSError as error:
        os.write(link, wire.frame(wire.FAILURE_CHANNEL, wire.CLOSE, str(error).encode()))
        os._exit(1)
