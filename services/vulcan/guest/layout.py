"""The machine that every backend gives a program: its user, its paths and its scratch space."""

import os

from . import linux

USER_ID = 1000
HOSTNAME = "sandbox"
WORKSPACE = "/workspace"
ARTIFACTS = "/workspace/out"
# The guest's own code is here.
HOME = "/opt/guest"
# The executor's store is mounted here. A machine gets the parts that it needs at the next three paths, and the store
# itself is then covered.
STORE = "/opt/store"
ENVIRONMENT = "/opt/environment"
IMAGE = "/opt/image"
LIBRARY_CACHE = "/opt/go-cache"
# BusyBox's ls and stat are here, for a gVisor so old that it refuses a flag that GNU's use.
STAND_INS = "/opt/stand-ins"

_MAX_FILES = 65536
# /tmp comes last, because its mount covers the root of the file system, where the others come from.
_SCRATCH_MODES = {WORKSPACE: 0o755, "/dev/shm": 0o1777, "/tmp": 0o1777}


def mount_scratch(disk_mb: int, owner: tuple[int, int] = (USER_ID, USER_ID), *, limit_files: bool = True) -> None:
    """Mount /workspace, /tmp and /dev/shm from one file system, so that one limit covers them all."""
    options = f"size={disk_mb}m,mode=0755"
    if limit_files:
        options += f",nr_inodes={_MAX_FILES}"
    linux.mount("scratch", "/tmp", "tmpfs", linux.NO_SETUID | linux.NO_DEVICES, options)
    for target, mode in _SCRATCH_MODES.items():
        source = "/tmp/" + target.replace("/", "_")
        os.mkdir(source)
        os.chmod(source, mode)
        linux.mount(source, target, flags=linux.BIND)
    os.mkdir(ARTIFACTS)
    for directory in (WORKSPACE, ARTIFACTS):
        os.chown(directory, *owner)
    os.chdir(WORKSPACE)


def scratch_used_bytes() -> int:
    disk = os.statvfs(WORKSPACE)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize


def scratch_is_full() -> bool:
    """Return whether the scratch space has run out of blocks, or of files if it limits those."""
    disk = os.statvfs(WORKSPACE)
    is_out_of_files = disk.f_files > 0 and disk.f_ffree == 0
    return disk.f_bfree == 0 or is_out_of_files
