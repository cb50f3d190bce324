"""Finds a place in the host's cgroups for this executor's machines, and uses whichever controllers it has.

Under cgroup v1 that place is below the process's own group, in each controller's hierarchy.

Under v2 it is the process's own group too, if there is no systemd or the unit is delegated. Otherwise it is a scope
that systemd gives for the machines alone, while the server stays where it was started. A scope is not used if it would
put the machines outside a limit that holds for the server. A v2 group that hands controllers to its children may hold
no process, so the place is laid out like this:

    server/                whatever was in the group
    vulcan-<id>/parents/   the warm parents
    vulcan-<id>/<number>/  one machine
"""

import errno
import itertools
import os
from collections.abc import AsyncIterator, Iterable
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, suppress
from pathlib import Path

from vulcan.executor.node import bubblewrap, janitor, systemd
from vulcan.guest.cgroup import ACCOUNTING, CONTROLLERS, Group, V1Group, V2Group, enable_controllers, write
from vulcan.server import process_cgroups
from vulcan.server.binaries import Broken
from vulcan.server.process_cgroups import UNIFIED

_SERVER = "server"
_PARENTS = "parents"
# Processes may fork while they are being moved out of a group.
_MAX_ATTEMPTS_TO_EMPTY = 20
# Each of these files starts with "max" unless its group has such a limit.
_LIMIT_FILES = ("memory.max", "memory.high", "cpu.max")
_NO_USER_SYSTEMD = (
    "An ordinary user gets cgroups from their own systemd, which needs a real login (not `su`) and the packages "
    "libpam-systemd and dbus-user-session. `sudo loginctl enable-linger $USER` keeps it running without a login"
)
_NOT_WRITABLE = "Run Vulcan as root or, in a container, make its own cgroup writable as docs/operations.md shows"
_V1_NOT_WRITABLE = (
    "Under cgroup v1 only root gets cgroups. Run Vulcan as root, or boot with systemd.unified_cgroup_hierarchy=1"
)


class NoCgroups(Exception):
    """This process cannot make cgroups. The message says why, and what would help."""


class Cgroups:
    """This executor's own subtree, in which each machine gets a group."""

    def __init__(self, group_type: type[Group], parents: dict[str, Path], scope: systemd.Scope | None = None) -> None:
        """Make the subtree below `parents`, which has a directory for each controller that is to be used."""
        name = janitor.unique_name()
        self._group_type = group_type
        self._numbers = itertools.count()
        self.roots = {controller: str(parent / name) for controller, parent in parents.items()}
        # The machines are in this scope, and not in the server's own unit.
        self.scope = scope
        self._create_roots()

    @property
    def version(self) -> int:
        return self._group_type.version

    @property
    def controllers(self) -> list[str]:
        return [controller for controller in CONTROLLERS if controller in self.roots]

    def new_group(self) -> Group:
        """Return a group for one machine, with a name that no other has had."""
        name = next(self._numbers)
        return self._group_type({controller: f"{root}/{name}" for controller, root in self.roots.items()})

    async def admit_parent(self, pid: int) -> None:
        """Move a warm parent to where version 2 lets it start machines in their groups. Raise OSError if that fails."""
        if self._group_type is V2Group:
            await _move(pid, Path(self.roots[ACCOUNTING], _PARENTS), self.scope)

    def _create_roots(self) -> None:
        """Create all of the roots, or none."""
        with ExitStack() as undo:
            for root in set(self.roots.values()):
                janitor.sweep(Path(root).parent)
                os.mkdir(root)
                undo.callback(janitor.remove, Path(root))
                if self._group_type is V2Group:
                    self._lay_out_v2(root)
            undo.pop_all()

    def _lay_out_v2(self, root: str) -> None:
        enable_controllers(root, self.controllers)
        os.mkdir(f"{root}/{_PARENTS}")
        # To fork into a group, a warm parent needs the right to move processes here. Under root it is `nobody`, as
        # other processes of the host may be, so those are kept out of the directory.
        os.chmod(root, 0o700)
        os.chown(f"{root}/cgroup.procs", bubblewrap.host_user_id(), -1)


@asynccontextmanager
async def open_cgroups() -> AsyncIterator[Cgroups]:
    """Yield this executor's cgroups, or raise NoCgroups. The janitor must remove their `roots`."""
    async with AsyncExitStack() as stack:
        try:
            cgroups = await _open(stack)
        except OSError as error:
            raise NoCgroups(f"{error.filename or 'the cgroup'}: {error.strerror or error}") from error
        except Broken as error:
            raise NoCgroups(str(error)) from error
        yield cgroups


async def _open(stack: AsyncExitStack) -> Cgroups:
    own = process_cgroups.directories()
    if ACCOUNTING in own:
        return _open_v1(own)
    if UNIFIED not in own:
        raise NoCgroups("no cgroup file system is mounted")
    unit = await systemd.unit_of()
    if unit is None:
        return _open_v2(_own_place(own[UNIFIED]))
    if unit.is_delegated:
        return _open_v2(_own_place(own[UNIFIED]), without_memory=unit.stops_after_oom)
    return await _open_in_scope(stack, unit, own[UNIFIED])


def _open_v1(own: dict[str, Path]) -> Cgroups:
    writable = {name: own[name] for name in (*CONTROLLERS, ACCOUNTING) if name in own and os.access(own[name], os.W_OK)}
    if ACCOUNTING not in writable or writable.keys().isdisjoint(CONTROLLERS):
        raise NoCgroups(f"{own[ACCOUNTING]} is not writable. {_V1_NOT_WRITABLE}")
    return Cgroups(V1Group, writable)


def _own_place(own: Path) -> Path:
    """Return the process's own group, or the one from which another executor has moved it down."""
    if own.name == _SERVER and os.access(own.parent, os.W_OK):
        return own.parent
    return own


def _open_v2(place: Path, scope: systemd.Scope | None = None, *, without_memory: bool = False) -> Cgroups:
    if not os.access(place, os.W_OK):
        raise NoCgroups(f"{place} is not writable. {_NOT_WRITABLE}")
    offered = (place / "cgroup.controllers").read_text().split()
    if without_memory and "memory" in offered:
        offered.remove("memory")
    controllers = [name for name in CONTROLLERS if name in offered]
    if not controllers:
        raise NoCgroups(f"{place} has none of the controllers {', '.join(CONTROLLERS)}")
    _hand_on(place, controllers)
    return Cgroups(V2Group, dict.fromkeys((*controllers, ACCOUNTING), place), scope)


def _hand_on(place: Path, controllers: list[str]) -> None:
    """Let a group's children use these controllers, after moving its processes one level down if need be."""
    # Only the host's root group lacks this file, and only that one may keep its processes.
    may_hold_processes = not (place / "cgroup.type").exists()
    for attempts_left in reversed(range(_MAX_ATTEMPTS_TO_EMPTY)):
        if not may_hold_processes:
            _move_processes_down(place)
        try:
            enable_controllers(str(place), controllers)
            return
        except OSError as error:
            if error.errno != errno.EBUSY or not attempts_left:
                raise


def _move_processes_down(place: Path) -> None:
    (place / _SERVER).mkdir(exist_ok=True)
    for pid in (place / "cgroup.procs").read_text().split():
        with suppress(ProcessLookupError):
            write(f"{place}/{_SERVER}/cgroup.procs", pid)


async def _open_in_scope(stack: AsyncExitStack, unit: systemd.Unit, own: Path) -> Cgroups:
    """Return cgroups in a scope, which `stack` will end, for a process whose own unit is not delegated."""
    remedy = unit.remedy("Delegate=yes") if unit.is_service else _NO_USER_SYSTEMD
    async with AsyncExitStack() as attempt:
        try:
            scope = await attempt.enter_async_context(systemd.open_scope(beside=unit))
            # This also proves that warm parents can be brought here.
            (scope.directory / _SERVER).mkdir()
            await _move(scope.keeper_pid, scope.directory / _SERVER, scope)
        except (Broken, OSError) as error:
            raise NoCgroups(f"{unit.name} is not delegated, and systemd gives no scope ({error}). {remedy}") from error
        left_behind = [group for group in (own, *own.parents) if not scope.directory.is_relative_to(group)]
        if limit := _first_limit(left_behind):
            if not unit.is_service:
                remedy = "Start Vulcan with `systemd-run --scope -p Delegate=yes` and that limit"
            raise NoCgroups(f"{unit.name} is not delegated, and a scope beside it would escape {limit}. {remedy}")
        cgroups = _open_v2(scope.directory, scope)
        stack.push_async_exit(attempt.pop_all())
    return cgroups


def _first_limit(groups: Iterable[Path]) -> Path | None:
    """Return a file that limits the memory or the CPU of one of these groups."""
    for group in groups:
        for name in _LIMIT_FILES:
            with suppress(FileNotFoundError):
                if not (group / name).read_text().startswith("max"):
                    return group / name
    return None


async def _move(pid: int, group: Path, scope: systemd.Scope | None) -> None:
    """Move a process that was started in this one's group. Raise OSError if that fails."""
    # Moving takes the right to write in the nearest group that holds both ends.
    own = process_cgroups.directories()[UNIFIED]
    around_both = Path(os.path.commonpath([own, group]))
    if scope is None or os.access(around_both / "cgroup.procs", os.W_OK):
        write(f"{group}/cgroup.procs", pid)
        return
    try:
        await scope.attach(pid, group)
    except Broken as error:
        raise OSError(str(error)) from error
