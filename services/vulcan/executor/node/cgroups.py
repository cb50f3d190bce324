"""Finds a place in the host's cgroups for this executor's machines.

Under cgroup v1 that place is below the process's own group, in each controller's hierarchy. Under v2 there is one
hierarchy, in which a group that holds processes cannot hand controllers to its children. So the place is below the
nearest writable group that does hand them on. If the process's own group holds only this server, it is made such a one.
"""

import itertools
import os
from contextlib import ExitStack
from pathlib import Path

from vulcan.executor.node import janitor
from vulcan.guest.cgroup import (
    V1_CONTROLLERS,
    V2_CONTROLLERS,
    Group,
    V1Group,
    V2Group,
    enable_controllers,
    number,
    write,
)

# /proc/self/cgroup names no controller on the line for version 2.
_UNIFIED = ""


class NoCgroups(Exception):
    """This process cannot make cgroups. The message says why."""


class Cgroups:
    """This executor's own subtree, in which each machine gets a group."""

    def __init__(self) -> None:
        """Make the subtree, or raise NoCgroups."""
        own = _own_cgroups()
        name = janitor.unique_name()
        self._numbers = itertools.count()
        try:
            if all(controller in own for controller in V1_CONTROLLERS):
                self._group_type: type[Group] = V1Group
                self.roots = {controller: str(own[controller] / name) for controller in V1_CONTROLLERS}
            elif _UNIFIED in own:
                self._group_type = V2Group
                self.roots = dict.fromkeys(V2_CONTROLLERS, str(_delegating_group(own[_UNIFIED]) / name))
            else:
                raise NoCgroups("no cgroup file system is mounted")
            self._create_roots()
        except OSError as error:
            raise NoCgroups(f"{error.filename or 'the cgroup'}: {error.strerror}") from error

    @property
    def version(self) -> int:
        return self._group_type.version

    def new_group(self) -> Group:
        """Return a group for one machine, with a name that no other has had."""
        name = next(self._numbers)
        return self._group_type({controller: f"{root}/{name}" for controller, root in self.roots.items()})

    def _create_roots(self) -> None:
        """Create all of the roots, or none."""
        with ExitStack() as undo:
            for root in set(self.roots.values()):
                janitor.sweep(Path(root).parent)
                os.mkdir(root)
                undo.callback(os.rmdir, root)
                if self._group_type is V2Group:
                    enable_controllers(root)
            undo.pop_all()


def _own_cgroups() -> dict[str, Path]:
    """Return the directory of this process's group for each version 1 controller, and under _UNIFIED for version 2."""
    memberships = _memberships()
    own = {}
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        _, _, _, mounted_root, mount_point, *_, file_system, _, options = line.split()
        for controller in _controllers_of_mount(file_system, options):
            path = memberships.get(controller)
            if path and path.is_relative_to(mounted_root):
                own[controller] = mount_point / path.relative_to(mounted_root)
    return own


def _memberships() -> dict[str, Path]:
    """Return the path of this process's group within each controller's hierarchy."""
    paths = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        for controller in controllers.split(","):
            paths[controller] = Path(path)
    return paths


def _controllers_of_mount(file_system: str, options: str) -> list[str]:
    if file_system == "cgroup":
        return options.split(",")
    if file_system == "cgroup2":
        return [_UNIFIED]
    return []


def _delegating_group(own: Path) -> Path:
    """Return a version 2 group that hands the controllers to its children, and that this process may write to."""
    if _lists_controllers(own / "cgroup.controllers") and _is_ours_alone(own):
        # A group with processes cannot hand on controllers, so ours move one level down.
        (own / "server").mkdir(exist_ok=True)
        for pid in (own / "cgroup.procs").read_text().split():
            write(f"{own}/server/cgroup.procs", pid)
        enable_controllers(str(own))
    for directory in (own, *own.parents):
        if _lists_controllers(directory / "cgroup.subtree_control") and os.access(directory, os.W_OK):
            return directory
    raise NoCgroups(f"neither {own} nor a cgroup above it is writable and has the memory, pids and cpu controllers")


def _is_ours_alone(group: Path) -> bool:
    """Return whether a group is writable and holds only this process, its ancestors (make, an init) and children."""
    lineage = _this_process_and_its_ancestors()
    members = [int(pid) for pid in (group / "cgroup.procs").read_text().split()]
    return os.access(group, os.W_OK) and all(pid in lineage or _parent(pid) == os.getpid() for pid in members)


def _this_process_and_its_ancestors() -> set[int]:
    lineage = set()
    pid = os.getpid()
    while pid:
        lineage.add(pid)
        pid = _parent(pid)
    return lineage


def _parent(pid: int) -> int:
    return number(f"/proc/{pid}/status", b"PPid:")


def _lists_controllers(path: Path) -> bool:
    """Return whether a file of a version 2 group names every controller that machines need."""
    return path.exists() and set(V2_CONTROLLERS) <= set(path.read_text().split())
