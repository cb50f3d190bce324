"""The warm parent. It forks one cell for each machine, and never sees a user's data.

Bubblewrap starts it on the read-only system. It gives up its privileges, loads the long seccomp filter once, and then
reads the host's requests from a control socket. Each request is JSON, and comes with descriptors: under cgroup v2 first
the machine's cgroup, then the files by which to join that, then the machine's link to the host, and then any that a
monitor needs.

For each request it forks into new namespaces, and answers with the child's pidfd. Only the child decodes the request.
The child starts in its cgroup or else joins it, mounts its own /proc and scratch space, and loads a second filter that
forbids mounts and namespaces. In the jail it then returns from `serve` to become the agent. For gVisor or a microVM it
becomes the *monitor* instead, which is runsc or QEMU, and another agent runs inside that.
"""

import _signal  # type: ignore[import-not-found]
import _socket
import fcntl
import json
import os
import struct
from typing import Any, NoReturn

from . import layout, linux, wire
from .wire import Request

_NAMESPACES = linux.NEW_USER | linux.NEW_MOUNTS | linux.NEW_PIDS | linux.NEW_NETWORK | linux.NEW_IPC | linux.NEW_UTS
_MAX_REQUEST_BYTES = 16384
_MAX_DESCRIPTORS = 12
_DESCRIPTOR_BYTES = 4
# A monitor's descriptors wait above this number, well clear of the places that they are to get.
_FIRST_SPARE_DESCRIPTOR = 96


def serve(settings: dict[str, Any]) -> int:
    """Fork cells for the host. Return only in a new jail, with the descriptor of its link to the host."""
    machine_filter = _confine_self(use_seccomp=settings["seccomp"])
    # The kernel then reaps the cells. The host learns of their ends from their pidfds.
    _signal.signal(_signal.SIGCHLD, _signal.SIG_IGN)
    # Bubblewrap may have been told to ignore this, which programs must not inherit.
    _signal.signal(_signal.SIGTERM, _signal.SIG_DFL)
    control = _socket.socket(fileno=settings["control"])
    while True:
        request, descriptors = _receive_request(control)
        cgroup = descriptors.pop(0) if settings["cgroup_v2"] else None
        try:
            pidfd, is_in_cgroup = _fork(cgroup)
        except OSError as error:
            control.send(str(error).encode())
        else:
            if pidfd is None:
                control.close()
                return _become_machine(json.loads(request), descriptors, machine_filter, is_in_cgroup=is_in_cgroup)
            control.sendmsg([b"ok"], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, struct.pack("i", pidfd))])
            os.close(pidfd)
        for descriptor in descriptors:
            os.close(descriptor)


def _fork(cgroup: int | None) -> tuple[int | None, bool]:
    """Fork a cell. Return its pidfd, or None in the cell itself, and whether it has started in its cgroup.

    Joining a version 2 cgroup afterwards takes a lock of the whole kernel's, which can take 10 ms. Both processes close
    the cgroup's descriptor, since it leads into the host's files.
    """
    if cgroup is not None:
        try:
            return linux.fork_into(_NAMESPACES, cgroup), True
        except OSError:
            pass  # The kernel is too old, or a container's filter forbids clone3.
        finally:
            os.close(cgroup)
    return linux.fork_into(_NAMESPACES), False


def _confine_self(*, use_seccomp: bool) -> bytes:
    """Give up what the warm parent does not need. Return the filter that each cell is to add, if there is one."""
    if os.getuid() == 0:
        _leave_root()
    linux.forbid_new_privileges()
    if not use_seccomp:
        return b""
    linux.load_filter(linux.read_file(f"{layout.HOME}/parent.bpf"))
    return linux.read_file(f"{layout.HOME}/machine.bpf")


def _leave_root() -> None:
    """Become a user that owns nothing on the host. This is needed only under a server that runs as root."""
    # Bubblewrap covers parts of /proc for root. The kernel gives a machine its own /proc only if none is covered.
    for line in linux.read_file("/proc/self/mounts").decode().splitlines():
        mount_point = line.split()[1]
        if mount_point.startswith("/proc/"):
            linux.unmount(mount_point)
    os.setresgid(layout.USER_ID, layout.USER_ID, layout.USER_ID)
    os.setresuid(layout.USER_ID, layout.USER_ID, layout.USER_ID)
    # Changing the user has undone both of these.
    linux.set_dumpable(allowed=True)
    linux.die_with_parent()


def _receive_request(control: _socket.socket) -> tuple[bytes, list[int]]:
    """Return the host's next request and its descriptors. If the host has hung up, end after the last cell."""
    rights_bytes = _socket.CMSG_SPACE(_DESCRIPTOR_BYTES * _MAX_DESCRIPTORS)
    request, rights, _, _ = control.recvmsg(_MAX_REQUEST_BYTES, rights_bytes)
    if not request:
        # With SIGCHLD ignored, this waits for every child, and then fails.
        try:
            os.wait()
        finally:
            os._exit(0)
    _, _, packed_descriptors = rights[0]
    return request, list(memoryview(packed_descriptors).cast("i"))


def _become_machine(request: Request, descriptors: list[int], machine_filter: bytes, *, is_in_cgroup: bool) -> int:
    """Set up a new cell and return its link, or become its monitor. Report a failure on the link, and exit."""
    join_files = descriptors[: request["cgroups"]]
    others = descriptors[request["cgroups"] :]
    link = others[0]
    try:
        _enter_cgroup(join_files, is_in_cgroup=is_in_cgroup)
        _map_user()
        _mount_file_systems(request)
        linux.raise_loopback()
        linux.forbid_new_privileges()
        if machine_filter:
            linux.load_filter(machine_filter)
        if request["monitor"]:
            _run_monitor(request["monitor"], others)
        if not machine_filter:
            raise OSError("a program never runs in a jail without seccomp")
    except OSError as error:
        os.write(link, wire.frame(wire.FAILURE_CHANNEL, wire.CLOSE, str(error).encode()))
        os._exit(1)
    return link


def _enter_cgroup(join_files: list[int], *, is_in_cgroup: bool) -> None:
    for descriptor in join_files:
        if not is_in_cgroup:
            os.write(descriptor, b"0")
        os.close(descriptor)
    # This comes after joining, so that the machine sees its own cgroup as the root.
    linux.unshare(linux.NEW_CGROUP)


def _map_user() -> None:
    """Make the machine's user the only one in the new user namespace."""
    mapping = b"%d %d 1" % (layout.USER_ID, layout.USER_ID)
    linux.write_file("/proc/self/setgroups", b"deny")
    linux.write_file("/proc/self/uid_map", mapping)
    linux.write_file("/proc/self/gid_map", mapping)


def _mount_file_systems(request: Request) -> None:
    linux.mount("proc", "/proc", "proc", linux.NO_SETUID | linux.NO_DEVICES | linux.NO_EXEC)
    linux.mount("devpts", "/dev/pts", "devpts", linux.NO_SETUID, "newinstance,ptmxmode=0666,max=64")
    # A bind of the store is read-only, as the store is. The rest of the store is then covered.
    for target, source in request["attached"].items():
        linux.mount(f"{layout.STORE}/{source}", target, flags=linux.BIND)
    linux.mount("empty", layout.STORE, "tmpfs", linux.READ_ONLY)
    if not request["monitor"]:
        layout.show_processors(request["cpus"])
    layout.mount_scratch(request["disk_mb"])


def _run_monitor(monitor: dict[str, Any], descriptors: list[int]) -> NoReturn:
    """Become QEMU or runsc. The host's `Monitor` says what each field means."""
    for path, text in monitor["files"].items():
        linux.write_file(path, text.encode())
    if monitor["cores"]:
        os.sched_setaffinity(0, monitor["cores"])
    if monitor["seccomp"]:
        linux.load_filter(bytes.fromhex(monitor["seccomp"]))
    moved = [fcntl.fcntl(each, fcntl.F_DUPFD, _FIRST_SPARE_DESCRIPTOR) for each in descriptors]
    for target, index in enumerate(monitor["descriptors"]):
        os.dup2(moved[index], target)
    os.closerange(len(monitor["descriptors"]), linux.DESCRIPTOR_CEILING)
    _signal.signal(_signal.SIGCHLD, _signal.SIG_DFL)
    os.execve(monitor["argv"][0], monitor["argv"], {})
