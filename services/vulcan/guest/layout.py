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
LIBRARY_CACHE = "/opt/library-cache"
# These serve a gVisor so old that it refuses a flag of GNU's ls and stat. The library takes that flag out. It is empty
# if the host has no compiler, and then BusyBox's two commands stand in.
NO_AUTOMOUNT_LIBRARY = f"{HOME}/no_automount.so"
STAND_INS = "/opt/stand-ins"
# For each number of processors, a directory of that name has the files that describe so many.
PROCESSORS = f"{HOME}/processors"
PROCESSORS_IN_SYS = "/sys/devices/system/cpu"

# Node looks for packages in every directory above the program. This one is writable, since tools keep caches in it.
NODE_MODULES = "/node_modules"

_NODE_PACKAGES = f"{ENVIRONMENT}/node_modules"
_MAX_FILES = 65536
# /tmp comes last, because its mount covers the root of the file system, where the others come from.
_SCRATCH_MODES = {WORKSPACE: 0o755, "/dev/shm": 0o1777, "/tmp": 0o1777}


def mount_scratch(
    disk_mb: int,
    owner: tuple[int, int] = (USER_ID, USER_ID),
    *,
    limit_files: bool = True,
    awaits_packages: bool = False,
) -> None:
    """Mount /workspace, /tmp and /dev/shm from one file system, so that one limit covers them all.

    NODE_MODULES comes from there too, if the machine has Node packages or may be given some later.
    """
    modes = _SCRATCH_MODES
    if awaits_packages or os.path.isdir(_NODE_PACKAGES):
        modes = {NODE_MODULES: 0o1777, **modes}
    options = f"size={disk_mb}m,mode=0755"
    if limit_files:
        options += f",nr_inodes={_MAX_FILES}"
    linux.mount("scratch", "/tmp", "tmpfs", linux.NO_SETUID | linux.NO_DEVICES, options)
    for target, mode in modes.items():
        source = "/tmp/" + target.replace("/", "_")
        os.mkdir(source)
        os.chmod(source, mode)
        linux.mount(source, target, flags=linux.BIND)
    os.mkdir(ARTIFACTS)
    for directory in (WORKSPACE, ARTIFACTS):
        os.chown(directory, *owner)
    os.chdir(WORKSPACE)
    link_node_packages()


def link_node_packages() -> None:
    """Put a link to each of the environment's Node packages in NODE_MODULES."""
    if os.path.isdir(_NODE_PACKAGES):
        for name in os.listdir(_NODE_PACKAGES):
            os.symlink(f"{_NODE_PACKAGES}/{name}", f"{NODE_MODULES}/{name}")


def show_processors(count: int) -> None:
    """Have /sys and /proc/cpuinfo describe so many processors, unless that is more than the host has."""
    description = f"{PROCESSORS}/{count}"
    if os.path.isdir(description):
        linux.mount(description, PROCESSORS_IN_SYS, flags=linux.BIND)
        linux.mount(f"{description}/cpuinfo", "/proc/cpuinfo", flags=linux.BIND)


def scratch_used_bytes() -> int:
    disk = os.statvfs(WORKSPACE)
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize


def scratch_is_full() -> bool:
    """Return whether the scratch space has run out of blocks, or of files if it limits those."""
    disk = os.statvfs(WORKSPACE)
    is_out_of_files = disk.f_files > 0 and disk.f_ffree == 0
    return disk.f_bfree == 0 or is_out_of_files
