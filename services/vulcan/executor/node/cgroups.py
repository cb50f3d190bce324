"""Finds a place in the host's cgroups for this executor's machines."""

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


class NoCgroups(Exception):
    pass


class Cgroups:
    """This process's own subtree, in which each machine gets a group."""

    def __init__(self) -> None:
        """Raises NoCgroups, saying why."""
        own = _own_cgroups()
        self._numbers = itertools.count()
        name = janitor.unique_name()
        try:
            if all(controller in own for controller in V1_CONTROLLERS):
                self._group: type[Group] = V1Group
                self.roots = {controller: str(own[controller] / name) for controller in V1_CONTROLLERS}
            elif "" in own:
                self._group = V2Group
                self.roots = dict.fromkeys(V2_CONTROLLERS, str(_delegated(own[""]) / name))
            else:
                raise NoCgroups("no cgroup file system is mounted")
            self._create_roots()
        except OSError as error:
            raise NoCgroups(f"{error.filename or 'the cgroup'}: {error.strerror}") from error

    @property
    def version(self) -> int:
        return self._group.version

    def new_group(self) -> Group:
        name = next(self._numbers)
        return self._group({controller: f"{root}/{name}" for controller, root in self.roots.items()})

    def _create_roots(self) -> None:
        with ExitStack() as undo:
            for root in set(self.roots.values()):
                janitor.sweep(Path(root).parent)
                os.mkdir(root)
                undo.callback(os.rmdir, root)
                if self._group is V2Group:
                    enable_controllers(root)
            undo.pop_all()


def _own_cgroups() -> dict[str, Path]:
    """This process's directory for each version 1 controller, and under "" for version 2."""
    paths: dict[str, Path] = {}
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        paths |= dict.fromkeys(controllers.split(","), Path(path))
    own = {}
    for line in Path("/proc/self/mountinfo").read_text().splitlines():
        fields = line.split()
        root, mount_point, kind, options = fields[3], fields[4], fields[-3], fields[-1]
        for controller in {"cgroup": options.split(","), "cgroup2": [""]}.get(kind, []):
            if controller in paths and paths[controller].is_relative_to(root):
                own[controller] = mount_point / paths[controller].relative_to(root)
    return own


def _delegated(own: Path) -> Path:
    """A version 2 cgroup that hands the controllers to its children and that we may write to."""
    if _lists_controllers(own / "cgroup.controllers") and _holds_only_us(own):
        # A cgroup with processes cannot hand on controllers, so ours move one level down.
        (own / "server").mkdir(exist_ok=True)
        for pid in (own / "cgroup.procs").read_text().split():
            write(f"{own}/server/cgroup.procs", pid)
        enable_controllers(str(own))
    for directory in (own, *own.parents):
        if _lists_controllers(directory / "cgroup.subtree_control") and os.access(directory, os.W_OK):
            return directory
    raise NoCgroups(f"neither {own} nor a cgroup above it is writable and has the memory, pids and cpu controllers")


def _holds_only_us(cgroup: Path) -> bool:
    """Whether its processes are this one, its ancestors (make, an init) and its children."""
    ours, pid = set(), os.getpid()
    while pid:
        ours.add(pid)
        pid = _parent(pid)
    pids = map(int, (cgroup / "cgroup.procs").read_text().split())
    return os.access(cgroup, os.W_OK) and all(pid in ours or _parent(pid) == os.getpid() for pid in pids)


def _parent(pid: int) -> int:
    return number(f"/proc/{pid}/status", b"PPid:")


def _lists_controllers(path: Path) -> bool:
    return path.exists() and set(V2_CONTROLLERS) <= set(path.read_text().split())
