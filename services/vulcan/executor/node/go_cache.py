"""Go's standard library, compiled once in a machine that has never seen a user's code, and read-only after that."""

import asyncio
import hashlib
from pathlib import Path

from msgspec.structs import replace

from vulcan.executor.attempts.step import run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.node import store
from vulcan.executor.node.toolchains import Toolchain
from vulcan.executor.node.tools import SetupFailed
from vulcan.executor.runtimes import go
from vulcan.executor.runtimes.base import Step
from vulcan.machine import MachineSpec
from vulcan.server.settings import Settings, listed

_AREA = "go"
_CACHE = "/tmp/cache"
_MAX_FILES = 10_000
_MAX_FILE_BYTES = 256 << 20
_TIMEOUT_S = 1800
_MEM_MB = 2048


class GoCache:
    def __init__(self, place: store.Store, toolchain: Toolchain, packages: str) -> None:
        self._packages = listed(packages)
        self._store = place
        identity = f"{toolchain.version} {toolchain.found_at} {toolchain.found_at.stat().st_mtime} {packages}"
        self._directory = place.root / _AREA / hashlib.sha256(identity.encode()).hexdigest()[:16]

    def current(self) -> str:
        """Its place in the store, or "" while there is none."""
        return self._store.relative(self._directory) if self._directory.is_dir() else ""

    async def warm(self, backend: Backend, settings: Settings) -> None:
        async with self._store.workbench(_AREA, "std") as bench:
            if self.current():
                return
            await self._compile(backend, settings, bench / "cache")
            await asyncio.to_thread(store.make_readable, bench / "cache")
            for stale in bench.parent.glob("[!.]*"):
                await asyncio.to_thread(store.remove_tree, stale)
            (bench / "cache").rename(self._directory)

    async def _compile(self, backend: Backend, settings: Settings, target: Path) -> None:
        limits = replace(settings.build_limits(), timeout_s=_TIMEOUT_S, mem_mb=_MEM_MB, disk_mb=_MEM_MB)
        messages = bytearray()
        machine = await backend.start(MachineSpec.within(limits))
        try:
            step = Step(files={}, argv=(*go.BUILD, *self._packages))
            finished = await run_step(machine, step, limits, lambda _, data: messages.extend(data), asyncio.Event())
            if finished.result.reason:
                cause = messages[-500:].decode(errors="replace")
                raise SetupFailed(f"cannot compile Go's standard library: {finished.result.error} {cause}")
            for name, _ in await machine.list_files(_CACHE, _MAX_FILES):
                # Only the entries: Go rewrites the files beside them.
                if len(parts := name.split("/")) == 2 and parts[0].isalnum():
                    (target / parts[0]).mkdir(parents=True, exist_ok=True)
                    (target / name).write_bytes(await machine.read_file(f"{_CACHE}/{name}", _MAX_FILE_BYTES))
        finally:
            await machine.destroy()
