"""What this node's backends have in common: toolchains, the system, the store, cgroups and bubblewrap."""

import asyncio
import logging
import os
import sys
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

from vulcan.catalog.entries import Toolchain
from vulcan.catalog.isolations import JAIL
from vulcan.executor.node import bubblewrap, janitor, seccomp, unit_checks
from vulcan.executor.node.cgroups import Cgroups, NoCgroups, open_cgroups
from vulcan.executor.node.environments import Environments
from vulcan.executor.node.images import Images
from vulcan.executor.node.store import Store
from vulcan.executor.node.system import System
from vulcan.executor.node.toolchains import find_toolchains
from vulcan.guest import layout
from vulcan.guest.cgroup import CONTROLLERS
from vulcan.server import binaries
from vulcan.server.binaries import Binary, Missing
from vulcan.server.settings import Settings

logger = logging.getLogger(__name__)


class Host:
    """What was found and prepared on this host for running programs.

    The toolchains and bubblewrap may be replaced while the node runs, and the system then is too. So read them where
    they are needed, and do not store them.
    """

    system: System

    def __init__(self, settings: Settings, scratch: Path, cgroups: Cgroups | None, why_watched: str) -> None:
        self.settings = settings
        self.cgroups = cgroups
        # Why some limits have no cgroup, and what would help.
        self.why_watched = why_watched
        # The toolchains that are in use, by runtime.
        self.toolchains: dict[str, Toolchain] = {}
        # The reason for each runtime that is not available, and under "jail" for the jail that every backend stands on.
        self.missing: dict[str, Missing] = {}
        # For each program whose first candidate has failed and been replaced, an account of that.
        self.replacements: dict[str, str] = {}
        # This is called whenever another system has taken the place of the last.
        self.on_new_system: Callable[[], None] = lambda: None
        self._bwrap: Binary | Missing = Missing("bubblewrap has not been looked for")
        self.store = _open_store(settings, scratch)
        self.environments = Environments(self.store, self.toolchains)
        self.images = Images(self.store, settings, bwrap=lambda: self.bwrap.path)
        self._scratch = scratch
        # Each system that has been built, by the paths of its toolchains.
        self._systems: dict[frozenset[Path], System] = {}
        self._changing = asyncio.Lock()

    @property
    def bwrap(self) -> Binary:
        """Return the bubblewrap that is in use, or raise Missing."""
        if isinstance(self._bwrap, Missing):
            raise self._bwrap
        return self._bwrap

    @property
    def watched_limits(self) -> list[str]:
        """Return the limits that no cgroup enforces here, so that a machine's agent must."""
        controllers = self.cgroups.controllers if self.cgroups else []
        return [limit for controller, limit in CONTROLLERS.items() if controller not in controllers]

    @property
    def enforcement(self) -> str:
        """Say, for people, what holds programs to their limits here."""
        if not self.cgroups:
            return "rlimits and a watchdog"
        if self.watched_limits:
            return f"cgroup v{self.cgroups.version}, and a watchdog for {' and '.join(self.watched_limits)}"
        return f"cgroup v{self.cgroups.version}"

    async def find_what_is_missing(self) -> None:
        """Look for bubblewrap and for each toolchain that has not been found yet, and use those that are there now."""
        found = await find_toolchains(self.settings, but=self.toolchains)
        self.missing.update({name: each for name, each in found.items() if isinstance(each, Missing)})
        if isinstance(self._bwrap, Missing):
            self._bwrap = await binaries.or_missing(binaries.first(bubblewrap.find(self.settings)))
        toolchains = {name: each for name, each in found.items() if isinstance(each, Toolchain)}
        if toolchains or not self.toolchains:
            await self.use_toolchains(toolchains)
        self._note_whether_jail_is_missing()

    def use_bwrap(self, bwrap: Binary) -> None:
        self._bwrap = bwrap

    async def use_toolchains(self, toolchains: Mapping[str, Toolchain]) -> None:
        """Add or replace some toolchains. Machines that have started keep the system that they have."""
        async with self._changing:
            chosen = {**self.toolchains, **toolchains}
            paths = frozenset(toolchain.found_at for toolchain in chosen.values())
            if paths not in self._systems:
                self._systems[paths] = await self._build_system(chosen)
            self.system = self._systems[paths]
            self.toolchains.update(toolchains)
            for name in toolchains:
                self.missing.pop(name, None)
            self.on_new_system()

    def note_replacement(self, name: str, failed: Path, working: Path, failure: str) -> None:
        """Record and log that a program was replaced by its next candidate."""
        self.replacements[name] = f"{working} is used, because {failed} failed: {failure}"
        logger.warning("using another binary", extra={"program": name, "cause": self.replacements[name]})

    async def _build_system(self, toolchains: Mapping[str, Toolchain]) -> System:
        directory = self._scratch / os.urandom(4).hex()
        private = [self._scratch.parent, self.settings.cache_path, Path.cwd()]
        system = System(directory, toolchains.values(), private)
        if "python" in toolchains and seccomp.is_supported():
            has_memory_cgroup = "memory" not in self.watched_limits
            system.add_file(f"{layout.HOME}/parent.bpf", seccomp.parent_filter(has_memory_cgroup=has_memory_cgroup))
            system.add_file(f"{layout.HOME}/machine.bpf", seccomp.machine_filter())
            system.add_file(f"{layout.HOME}/fixed-stack.bpf", seccomp.fixed_stack())
            system.describe_processors(most=self.settings.max_cpus)
            await system.compile_agent(toolchains["python"])
        return system

    def _note_whether_jail_is_missing(self) -> None:
        self.missing.pop(JAIL, None)
        if "python" in self.missing:
            self.missing[JAIL] = self.missing["python"]
        elif isinstance(self._bwrap, Missing):
            self.missing[JAIL] = self._bwrap
        elif not seccomp.is_supported():
            self.missing[JAIL] = Missing("the jail runs only on x86_64 and aarch64")


@asynccontextmanager
async def open_host(settings: Settings, directory: Path) -> AsyncIterator[Host]:
    """Examine and prepare this host. Scratch files go in a new folder of `directory`, which is removed afterwards."""
    janitor.sweep(directory)
    scratch = directory.resolve() / janitor.unique_name()
    async with AsyncExitStack() as stack:
        cgroups, why_watched = await _open_cgroups(settings, stack)
        await stack.enter_async_context(_running_janitor(scratch, cgroups))
        scratch.mkdir(mode=0o700)
        host = Host(settings, scratch, cgroups, why_watched)
        await host.find_what_is_missing()
        yield host


async def _open_cgroups(settings: Settings, stack: AsyncExitStack) -> tuple[Cgroups | None, str]:
    """Return this executor's cgroups, if it has any, and the reason for any limit that they do not enforce."""
    if not settings.cgroups:
        return None, "VULCAN_CGROUPS is false"
    try:
        cgroups = await stack.enter_async_context(open_cgroups())
    except NoCgroups as error:
        return None, str(error)
    return cgroups, await unit_checks.why_controllers_lack(cgroups)


def _open_store(settings: Settings, scratch: Path) -> Store:
    """Return the store in the cache directory. If that is not usable, make do with one that ends with this process."""
    try:
        return Store(settings.cache_path)
    except OSError as error:
        logger.warning("cannot use the cache directory; set VULCAN_CACHE_DIR", extra={"error": str(error)})
        return Store(scratch)


@asynccontextmanager
async def _running_janitor(scratch: Path, cgroups: Cgroups | None) -> AsyncIterator[None]:
    """Run a process that removes the scratch folder and the cgroups once this context or this process has ended."""
    leftovers = {str(scratch)}
    if cgroups:
        leftovers.update(cgroups.roots.values())
    command = (sys.executable, "-I", "-S", janitor.__file__, *leftovers)
    process = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        assert process.stdin
        process.stdin.close()
        await process.wait()
