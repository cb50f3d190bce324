"""The seccomp filters of the jail. It allows the system calls that are known today, less those that reach too far.

A program runs under two filters. The warm parent loads the long one, which every machine inherits. Each machine then
adds a short one, which forbids the few calls that were needed to make the machine.
"""

import errno
import os
import resource
import socket

from seccompy import Action, ArgCmp, CmpOp, Filter, syscalls
from seccompy.errors import UnsupportedError

from vulcan.guest import linux

# These fail with EPERM.
_FORBIDDEN = """
    acct add_key adjtimex bpf clock_adjtime clock_settime delete_module fanotify_init fanotify_mark
    finit_module fsconfig fsmount fsopen fspick init_module ioperm iopl kcmp kexec_file_load kexec_load keyctl
    lookup_dcookie lsm_set_self_attr migrate_pages modify_ldt mount_setattr move_mount move_pages
    name_to_handle_at open_by_handle_at open_tree open_tree_attr perf_event_open pidfd_getfd pivot_root chroot
    process_madvise process_vm_readv process_vm_writev ptrace quotactl quotactl_fd reboot request_key
    setdomainname sethostname setns settimeofday swapoff swapon sync syncfs syslog umount2 uselib userfaultfd
    vhangup vmsplice
""".split()  # noqa: SIM905
# These are reported as absent, so that libraries fall back.
_ABSENT = ("io_uring_enter", "io_uring_register", "io_uring_setup", "listns", "memfd_secret")
# These take memory that only a cgroup can count, so they are absent too where there is none.
_UNCOUNTED = ("memfd_create", "msgget", "semget", "shmget")
_SOCKET_FAMILIES = (socket.AF_UNIX, socket.AF_INET, socket.AF_INET6)
_NAMESPACE_FLAGS = (
    linux.NEW_MOUNTS,
    linux.NEW_CGROUP,
    linux.NEW_UTS,
    linux.NEW_IPC,
    linux.NEW_USER,
    linux.NEW_PIDS,
    linux.NEW_NETWORK,
)
_TERMINAL_INJECTION = (0x5412, 0x541C)  # TIOCSTI, TIOCLINUX
_AGENT_PID = 1
_INT_MASK = 0xFFFFFFFF


def _int_is(index: int, value: int) -> ArgCmp:
    """Return the test that an int argument has a value. The kernel ignores its upper half, so the filter must too."""
    return ArgCmp(index, CmpOp.MASKED_EQ, value, mask=_INT_MASK)


def is_supported() -> bool:
    """Return whether there are filters for this kind of processor."""
    try:
        syscalls.arch()
    except UnsupportedError:
        return False
    return True


def parent_filter(*, has_memory_cgroup: bool) -> bytes:
    """Return the warm parent's filter, which still allows making machines.

    It is loaded once and inherited, because a long filter is slow to load.
    """
    known = {"x86_64": syscalls.X86_64_SYSCALLS, "aarch64": syscalls.AARCH64_SYSCALLS}[syscalls.arch()]
    rules = Filter(default=Action.ERRNO | errno.ENOSYS)
    for family in _SOCKET_FAMILIES:
        rules.allow("socket", args=[_int_is(0, family)])
    rules.allow("socket", args=[_int_is(0, socket.AF_NETLINK), _int_is(2, socket.NETLINK_ROUTE)])
    rules.errno("socket", errno.EAFNOSUPPORT)
    rules.errno("socketpair", errno.EAFNOSUPPORT, args=[ArgCmp(0, CmpOp.NE, socket.AF_UNIX)])
    for request in _TERMINAL_INJECTION:
        rules.errno("ioctl", errno.EPERM, args=[_int_is(1, request)])
    # The agent has the program's user id, so the program could otherwise change the agent's limits.
    rules.errno("prlimit64", errno.EPERM, args=[_int_is(0, _AGENT_PID)])
    absent = _ABSENT if has_memory_cgroup else _ABSENT + _UNCOUNTED
    for name in known:
        if name in _FORBIDDEN:
            rules.errno(name, errno.EPERM)
        elif name not in absent:
            rules.allow(name)
    return rules.program


def opens_as_descriptor_zero() -> bytes:
    """Return a filter under which a plain open for reading and writing opens nothing and returns descriptor 0.

    That is the effect of an "error" with the number 0. QEMU before 8.2 opens a guest's memory file that way even when
    it maps the file privately, and it opens nothing else so. The filter lets it be given a read-only descriptor, with
    which a guest that takes QEMU over cannot change the memory that later guests start from.
    """
    rules = Filter(default=Action.ALLOW)
    rules.errno("openat", 0, args=[_int_is(2, os.O_RDWR)])
    return rules.program


def fixed_stack() -> bytes:
    """Return a filter under which setting the limit on the stack succeeds and changes nothing. It is for gVisor."""
    rules = Filter(default=Action.ALLOW)
    rules.errno("setrlimit", 0, args=[_int_is(0, resource.RLIMIT_STACK)])
    # A call that asks for the old limit must get its answer.
    rules.errno("prlimit64", 0, args=[_int_is(1, resource.RLIMIT_STACK), ArgCmp(3, CmpOp.EQ, 0)])
    return rules.program


def machine_filter() -> bytes:
    """Return the filter that each cell adds once it is set up. It forbids mounts and new namespaces."""
    rules = Filter(default=Action.ALLOW)
    rules.errno("mount", errno.EPERM)
    rules.errno("unshare", errno.EPERM)
    # A filter cannot read the flags of clone3. If it seems absent, libraries fall back to clone.
    rules.errno("clone3", errno.ENOSYS)
    for flag in _NAMESPACE_FLAGS:
        rules.errno("clone", errno.EPERM, args=[ArgCmp(0, CmpOp.MASKED_EQ, flag, mask=flag)])
    return rules.program
