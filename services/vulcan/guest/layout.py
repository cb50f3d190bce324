"""The machine that every backend gives a program."""

import os

from . import linux

USER_ID = 1000
HOSTNAME = "sandbox"
WORKSPACE = "/workspace"
ARTIFACTS = "/workspace/out"
HOME = "/opt/guest"
ENVIRONMENT = "/opt/environment"
# The executor's store. A machine gets the parts that it needs, and the rest is covered.
STORE = "/opt/store"
# BusyBox's ls and stat, for a gVisor so old that it refuses a flag that GNU's use.
STAND_INS = "/opt/stand-ins"
IMAGE = "/opt/image"
GO_CACHE = "/opt/go-cache"
_MAX_FILES = 65536


def mount_scratch(disk_mb: int, owner: tuple[int, int] = (USER_ID, USER_ID), *, limit_files: bool = True) -> None:
    """/workspace, /tmp and /dev/shm, on one file system so that one limit covers them all."""
    options = f"size={disk_mb}m,mode=0755" + (f",nr_inodes={_MAX_FILES}" if limit_files else "")
    linux.mount("scratch", "/tmp", "tmpfs", linux.NO_SETUID | linux.NO_DEVICES, options)
    # /tmp comes last: it covers the root of the file system.
    for target, mode in ((WORKSPACE, 0o755), ("/dev/shm", 0o1777), ("/tmp", 0o1777)):
        source = "/tmp/" + target.replace("/", "_")
        os.mkdir(source)
        os.chmod(source, mode)
        linux.mount(source, target, flags=linux.BIND)
    os.mkdir(ARTIFACTS)
    for directory in (WORKSPACE, ARTIFACTS):
        os.chown(directory, *owner)
    os.chdir(WORKSPACE)


def scratch_usage() -> tuple[int, bool]:
    """The bytes in use, and whether the file system is full."""
    disk = os.statvfs(WORKSPACE)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize, disk.f_bfree == 0 or (disk.f_files > 0 and disk.f_ffree == 0)
