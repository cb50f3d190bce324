"""What this node's backends have in common: toolchains, the system, the store, cgroups and bubblewrap."""

import asyncio
import logging
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from vulcan.executor.backends import bubblewrap, seccomp
from vulcan.executor.node import janitor
from vulcan.executor.node.cgroups import Cgroups, NoCgroups
from vulcan.executor.node.environments import Environments
from vulcan.executor.node.images import Images
from vulcan.executor.node.store import Store
from vulcan.executor.node.system import System
from vulcan.executor.node.toolchains import Toolchain, find_toolchains
from vulcan.guest import layout
from vulcan.server import binaries
from vulcan.server.binaries import Binary, Missing
from vulcan.server.settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Host:
    settings: Settings
    toolchains: dict[str, Toolchain]
    # Why a runtime, or the "jail" that every backend stands on, is not available.
    missing: dict[str, Missing]
    bwrap: Binary
    system: System
    store: Store
    environments: Environments
    images: Images
    cgroups: Cgroups | None
    why_no_cgroups: str

    @property
    def enforcement(self) -> str:
        return f"cgroup v{self.cgroups.version}" if self.cgroups else "rlimits and a watchdog"


@asynccontextmanager
async def open_host(settings: Settings, directory: Path) -> AsyncIterator[Host]:
    """Scratch files go in a new folder of `directory`."""
    found, bwrap = await asyncio.gather(find_toolchains(settings), binaries.or_missing(bubblewrap.find(settings)))
    toolchains = {name: each for name, each in found.items() if isinstance(each, Toolchain)}
    missing = {name: each for name, each in found.items() if isinstance(each, Missing)}
    cgroups, why_no_cgroups = _open_cgroups(settings)
    janitor.sweep(directory)
    scratch = directory.resolve() / janitor.unique_name()
    async with _cleaning_up({str(scratch), *(cgroups.roots.values() if cgroups else ())}):
        scratch.mkdir(mode=0o700)
        system = System(scratch, toolchains.values(), private=[directory, settings.cache_path, Path.cwd()])
        try:
            if isinstance(problem := missing.get("python", bwrap), Missing):
                raise problem
            system.add_file(f"{layout.HOME}/zygote.bpf", seccomp.zygote_filter(has_cgroups=bool(cgroups)))
            system.add_file(f"{layout.HOME}/machine.bpf", seccomp.machine_filter())
            await system.compile_agent(toolchains["python"])
        except Missing as error:
            missing["jail"] = error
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


def _open_cgroups(settings: Settings) -> tuple[Cgroups | None, str]:
    try:
        return (Cgroups(), "") if settings.cgroups else (None, "VULCAN_CGROUPS is false")
    except NoCgroups as error:
        return None, str(error)


def _open_store(settings: Settings, scratch: Path) -> Store:
    try:
        return Store(settings.cache_path)
    except OSError as error:
        logger.warning("cannot use the cache directory; set VULCAN_CACHE_DIR", extra={"error": str(error)})
        return Store(scratch)


@asynccontextmanager
async def _cleaning_up(leftovers: set[str]) -> AsyncIterator[None]:
    command = (sys.executable, "-I", "-S", janitor.__file__, *leftovers)
    cleaner = await asyncio.create_subprocess_exec(*command, stdin=asyncio.subprocess.PIPE, start_new_session=True)
    try:
        yield
    finally:
        assert cleaner.stdin
        cleaner.stdin.close()
        await cleaner.wait()
