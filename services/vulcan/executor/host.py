"""What this node's backends have in common: toolchains, the system, cgroups and a scratch directory."""

import asyncio
import sys
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

from vulcan.binaries import Missing
from vulcan.executor import janitor
from vulcan.executor.cgroups import Cgroups, NoCgroups
from vulcan.executor.system import System
from vulcan.executor.toolchains import Toolchain, find_toolchains
from vulcan.settings import Settings


@dataclass(frozen=True)
class Host:
    settings: Settings
    scratch: Path
    toolchains: dict[str, Toolchain]
    missing: dict[str, Missing]
    system: System
    cgroups: Cgroups | None
    why_no_cgroups: str

    @property
    def enforcement(self) -> str:
        return f"cgroup v{self.cgroups.version}" if self.cgroups else "rlimits and a watchdog"


@asynccontextmanager
async def open_host(settings: Settings, directory: Path) -> AsyncIterator[Host]:
    """Scratch files go in a new folder of `directory`."""
    found = await find_toolchains(settings)
    toolchains = {name: each for name, each in found.items() if isinstance(each, Toolchain)}
    missing = {name: each for name, each in found.items() if isinstance(each, Missing)}
    cgroups, why_no_cgroups = None, "VULCAN_CGROUPS is false"
    if settings.cgroups:
        try:
            cgroups, why_no_cgroups = Cgroups(), ""
        except NoCgroups as error:
            why_no_cgroups = str(error)
    janitor.sweep(directory)
    scratch = directory.resolve() / janitor.unique_name()
    leftovers = {str(scratch), *(cgroups.roots.values() if cgroups else ())}
    cleaner = await asyncio.create_subprocess_exec(
        sys.executable, "-I", "-S", janitor.__file__, *leftovers, stdin=asyncio.subprocess.PIPE, start_new_session=True
    )
    try:
        scratch.mkdir(mode=0o700)
        system = System(scratch, toolchains.values(), private=[directory, settings.cache_path, Path.cwd()])
        yield Host(settings, scratch, toolchains, missing, system, cgroups, why_no_cgroups)
    finally:
        assert cleaner.stdin
        cleaner.stdin.close()
        await cleaner.wait()
