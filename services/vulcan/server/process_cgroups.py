"""Tells which cgroups a process is in, and what those limit it to."""

from contextlib import suppress
from pathlib import Path

# A process's cgroups are listed by controller. The one line for version 2 names no controller.
UNIFIED = ""
_MEMORY_LIMIT_FILES = {"memory": "memory.limit_in_bytes", UNIFIED: "memory.max"}


def memberships(pid: int | str = "self") -> dict[str, Path]:
    """Return the path of a process's group within each controller's hierarchy."""
    paths = {}
    for line in Path(f"/proc/{pid}/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            paths[controller] = Path(path)
    return paths


def directories(pid: int | str = "self") -> dict[str, Path]:
    """Return the directory of a process's group for each version 1 controller, and under UNIFIED for version 2."""
    paths = memberships(pid)
    found = {}
    for line in Path("/proc/self/mountinfo").read_text(errors="replace").splitlines():
        _, _, _, mounted_root, mount_point, *_, file_system, _, options = line.split()
        for controller in _controllers_of_mount(file_system, options):
            path = paths.get(controller)
            if path and path.is_relative_to(mounted_root):
                found[controller] = mount_point / path.relative_to(mounted_root)
    return found


def memory_limit_bytes() -> int | None:
    """Return the tightest limit on the memory of this process's group or of one above it, if there is any."""
    try:
        own = directories()
    except OSError:
        return None
    limits = []
    for controller, name in _MEMORY_LIMIT_FILES.items():
        if controller in own:
            for group in (own[controller], *own[controller].parents):
                # The file of a group without a limit is absent, or says "max".
                with suppress(OSError, ValueError):
                    limits.append(int((group / name).read_text()))
    return min(limits, default=None)


def _controllers_of_mount(file_system: str, options: str) -> list[str]:
    if file_system == "cgroup":
        return options.split(",")
    if file_system == "cgroup2":
        return [UNIFIED]
    return []
