"""Compiles a runtime's standard library once, so that each build need not.

It is compiled in a machine that has never seen a user's code, and builds get it read-only. So no tenant can put
anything into another's program. The runtime's `LibraryCache` in the catalog says how to compile it.
"""

import asyncio
import hashlib
from pathlib import Path

from msgspec.structs import replace

from vulcan.catalog import Runtime
from vulcan.catalog.plans import Step
from vulcan.executor.attempts.step import run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.node import store
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import SetupFailed
from vulcan.machine import Machine, MachineSpec
from vulcan.server.settings import listed

_MAX_FILES = 10_000
_MAX_FILE_BYTES = 512 << 20
_TIMEOUT_S = 1800
_MEM_MB = 2048
_QUOTED_BYTES = 500


class CompiledLibrary:
    """The standard library of one of this host's toolchains, which may or may not be in the store yet."""

    def __init__(self, host: Host, runtime: Runtime) -> None:
        """The runtime must have a `library_cache`, and the host its toolchain."""
        assert runtime.library_cache
        self._runtime = runtime
        self._recipe = runtime.library_cache
        self._store = host.store
        self._limits = replace(host.settings.build_limits(), timeout_s=_TIMEOUT_S, mem_mb=_MEM_MB, disk_mb=_MEM_MB)
        packages = getattr(host.settings, self._recipe.packages_setting)
        self._command = (*self._recipe.fill_command, *listed(packages))
        toolchain = host.toolchains[runtime.name]
        identity = f"{toolchain.version} {toolchain.found_at} {toolchain.found_at.stat().st_mtime} {self._command}"
        self.directory = host.store.root / runtime.name / hashlib.sha256(identity.encode()).hexdigest()[:16]

    def place_in_store(self) -> str:
        """Return its path relative to the store, or "" if it has not been compiled."""
        return self._store.relative(self.directory) if self.directory.is_dir() else ""

    async def ensure(self, backend: Backend) -> None:
        """Compile it unless that has been done. It replaces the libraries of the runtime's other toolchains."""
        async with self._store.workbench(self._runtime.name, "std") as bench:
            if self.place_in_store():
                return
            compiled = bench / "cache"
            machine = await backend.start(MachineSpec.within(self._limits))
            try:
                await self._compile(machine)
                await self._copy_out(machine, compiled)
            finally:
                await machine.destroy()
            await asyncio.to_thread(store.make_readable, compiled)
            for stale in bench.parent.glob("[!.]*"):
                await asyncio.to_thread(store.remove_tree, stale)
            compiled.rename(self.directory)

    async def _compile(self, machine: Machine) -> None:
        messages = bytearray()
        step = Step(files={}, argv=self._command)
        finished = await run_step(machine, step, self._limits, lambda _, data: messages.extend(data), asyncio.Event())
        if finished.result.reason:
            cause = messages[-_QUOTED_BYTES:].decode(errors="replace")
            raise SetupFailed(
                f"cannot compile {self._runtime.title}'s standard library: {finished.result.error} {cause}"
            )

    async def _copy_out(self, machine: Machine, target: Path) -> None:
        source = self._recipe.directory
        for path, _ in await machine.list_files(source, _MAX_FILES):
            if self._recipe.is_entry(path):
                (target / path).parent.mkdir(parents=True, exist_ok=True)
                with (target / path).open("wb") as file:
                    async for piece in machine.file_pieces(f"{source}/{path}", _MAX_FILE_BYTES):
                        file.write(piece)
