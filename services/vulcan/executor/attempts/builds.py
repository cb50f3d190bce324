"""Compiling, in a machine and under limits of its own."""

import asyncio
from collections.abc import Mapping, Sequence
from contextlib import aclosing

from msgspec.structs import replace

from vulcan.buffering.spool import Payload, Spool
from vulcan.catalog.diagnostics import furthest
from vulcan.executor.attempts.step import OnOutput, run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.build_cache import BuildCache
from vulcan.executor.node.go_cache import GoCache
from vulcan.executor.node.host import Host
from vulcan.executor.runtimes.base import Build, Step
from vulcan.machine import OUTPUT_PIECE_BYTES, Machine, MachineSpec
from vulcan.machine.link import GuestError
from vulcan.tasks import Tasks
from vulcan_events.long_work import paced
from vulcan_events.workload import Result

# Compiling runs none of the user's code, and would take many times as long under gVisor or emulation.
BUILD_ISOLATION = "jail"
_MAX_PRODUCT_BYTES = 256 << 20


class Builds:
    def __init__(self, host: Host, backends: Mapping[str, Backend], pool: Pool) -> None:
        self._settings = settings = host.settings
        self._limits = settings.build_limits()
        self._backends = backends
        self._pool = pool
        self._cache = BuildCache(settings.cache_path / "builds", settings.build_cache_mb << 20)
        go = host.toolchains.get("go")
        self._go_cache = GoCache(host.store, go, settings.go_packages) if go else None
        self._go_warming: asyncio.Task[None] | None = None
        self._background = Tasks()

    async def product(
        self, tenant: str, build: Build, key: str, spool: Spool, on_output: OnOutput, stop: asyncio.Event
    ) -> Payload | Result:
        """Return what the build makes, or how it failed. Only a failed build's messages go to `on_output`."""
        if (product := await self._cache.get(tenant, key)) is not None:
            return product
        spec = replace(MachineSpec.within(self._limits), standby=build.step.standby)
        if build.uses_go_cache and self._go_cache:
            spec = replace(spec, go_cache=self._go_cache.current())
        async with self._pool.machine(BUILD_ISOLATION, spec, stop) as machine:
            if failure := await self._compile(machine, build.step, on_output, stop):
                return failure
            try:
                async with aclosing(machine.file_pieces(build.product, _MAX_PRODUCT_BYTES)) as pieces:
                    product = await spool.add(pieces)
            except GuestError as error:
                return Result(reason="compile", error=f"compilation made no usable program: {error}")
        await self._cache.put(tenant, key, product)
        if build.uses_go_cache and not spec.go_cache:
            self._warm_go_cache()
        return product

    async def check(self, isolation: str, checks: Sequence[Step]) -> Result:
        """Fails if all of them do. Compiling Elixir runs its modules' bodies, so this takes the program's isolation."""
        errors, stop = [], asyncio.Event()
        async with self._pool.machine(isolation, MachineSpec.within(self._limits), stop) as machine:
            for step in checks:
                if (failure := await self._compile(machine, step, lambda *_: None, stop)) is None:
                    return Result()
                errors.append(failure.error)
        return Result(reason="compile", error=furthest(errors))

    async def close(self) -> None:
        await self._background.cancel()

    async def _compile(self, machine: Machine, step: Step, on_output: OnOutput, stop: asyncio.Event) -> Result | None:
        messages = bytearray()
        result = (await run_step(machine, step, self._limits, lambda _, data: messages.extend(data), stop)).result
        if not result.reason:
            return None
        async for start in paced(range(0, len(messages), OUTPUT_PIECE_BYTES)):
            on_output("stderr", bytes(messages[start : start + OUTPUT_PIECE_BYTES]))
        cause = messages[:1000].decode(errors="replace").strip() if result.reason == "exit" else result.error
        return Result(reason="compile", error=f"compilation failed: {cause}", exit_code=result.exit_code)

    def _warm_go_cache(self) -> None:
        """Once, in the background, and not on a node that is told to prepare nothing ahead."""
        if self._go_cache and self._settings.pool_mb and not self._go_warming:
            warming = self._go_cache.warm(self._backends[BUILD_ISOLATION], self._settings)
            self._go_warming = self._background.spawn(warming)
