"""What this node's backends have in common: toolchains, the system, the store, cgroups and bubblewrap."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from vulcan.catalog.entries import Toolchain
from vulcan.catalog.isolations import JAIL
from vulcan.executor.node import bubblewrap, janitor, seccomp
from vulcan.executor.node.cgroups import Cgroups, NoCgroups
from vulcan.executor.node.environments import Environments
from vulcan.executor.node.images import Images
from vulcan.executor.node.store import Store
from vulcan.executor.node.system import System
from vulcan.executor.node.toolchains import find_toolchains
from vulcan.guest import layout
from vulcan.server import binaries
from vulcan.server.binaries import Binary, Missing
from vulcan.server.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Host:
    """What was found and prepared on this host for running programs."""

    settings: Settings
    # The toolchains that were found, by runtime.
    toolchains: dict[str, Toolchain]
    # The reason for each runtime that is not available, and under "jail" for the jail that every backend stands on.
    missing: dict[str, Missing]
    # This is an empty placeholder if bubblewrap was not found. The jail is then among the missing.
    bwrap: Binary
    system: System
    store: Store
    environments: Environments
    images: Images
    cgroups: Cgroups | None
    why_no_cgroups: str

    @property
    def enforcement(self) -> str:
        """Say, for people, what holds programs to their limits here."""
        return f"cgroup v{self.cgroups.version}" if self.cgroups else "rlimits and a watchdog"


@asynccontextmanager
async def open_host(settings: Settings, directory: Path) -> AsyncIterator[Host]:
    """Examine and prepare this host. Scratch files go in a new folder of `directory`, which is removed afterwards."""
    found, bwrap = await asyncio.gather(find_toolchains(settings), binaries.or_missing(bubblewrap.find(settings)))
    toolchains = {name: each for name, each in found.items() if isinstance(each, Toolchain)}
    missing = {name: each for name, each in found.items() if isinstance(each, Missing)}
    cgroups, why_no_cgroups = _open_cgroups(settings)
    janitor.sweep(directory)
    scratch = directory.resolve() / janitor.unique_name()
    async with _running_janitor(scratch, cgroups):
        scratch.mkdir(mode=0o700)
        system = System(scratch, toolchains.values(), private=[directory, settings.cache_path, Path.cwd()])
        try:
            await _prepare_jail(system, found["python"], bwrap, has_cgroups=cgroups is not None)
        except Missing as error:
            missing[JAIL] = error
        store = _open_store(settings, scratch)
        yield Host(
            settings=settings,
            toolchains=toolchains,
            missing=missing,
            bwrap=bwrap if isinstance(bwrap, Binary) else Binary(Path(), ""),
            system=system,
            store=store,
            environments=Environments(store, toolchains),
            images=Images(store, settings),
            cgroups=cgroups,
            why_no_cgroups=why_no_cgroups,
        )


async def _prepare_jail(
    system: System, python: Toolchain | Missing, bwrap: Binary | Missing, *, has_cgroups: bool
) -> None:
    """Add the seccomp filters to the system and compile the agent, which needs Python. Raise Missing if that fails."""
    if isinstance(python, Missing):
        raise python
    if isinstance(bwrap, Missing):
        raise bwrap
    system.add_file(f"{layout.HOME}/zygote.bpf", seccomp.zygote_filter(has_cgroups=has_cgroups))
    system.add_file(f"{layout.HOME}/machine.bpf", seccomp.machine_filter())
    await system.compile_agent(python)


def _open_cgroups(settings: Settings) -> tuple[Cgroups | None, str]:
    """Return this executor's cgroups, or else None and the reason."""
    if not settings.cgroups:
        return None, "VULCAN_CGROUPS is false"
    try:
        return Cgroups(), ""
    except NoCgroups as error:
        return None, str(error)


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
