"""The machine that every backend gives a program."""

import os

from . import linux

USER_ID = 1000
HOSTNAME = "sandbox"
WORKSPACE = "/workspace"
ARTIFACTS = "/workspace/out"
HOME = "/opt/guest"
_MAX_FILES = 65536


def mount_scratch(disk_mb: int) -> None:
    """/workspace, /tmp and /dev/shm, on one file system so that one limit covers them all."""
    options = f"size={disk_mb}m,nr_inodes={_MAX_FILES},mode=0755"
    linux.mount("scratch", "/tmp", "tmpfs", linux.NO_SETUID | linux.NO_DEVICES, options)
    # /tmp comes last: it covers the root of the file system.
    for target, mode in ((WORKSPACE, 0o755), ("/dev/shm", 0o1777), ("/tmp", 0o1777)):
        source = "/tmp/" + target.replace("/", "_")
        os.mkdir(source)
        os.chmod(source, mode)
        linux.mount(source, target, flags=linux.BIND)
    os.mkdir(ARTIFACTS)
    os.chdir(WORKSPACE)


def scratch_usage() -> tuple[int, bool]:
    """The bytes in use, and whether the file system is full."""
    disk = os.statvfs(WORKSPACE)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize, disk.f_bfree == 0 or disk.f_ffree == 0
