"""Compiles programs and checks their syntax, each in a machine of its own and under the limits for builds."""

import asyncio
import math
from collections.abc import Mapping
from contextlib import aclosing
from pathlib import Path
from weakref import WeakValueDictionary

from msgspec.structs import replace

from vulcan import catalog
from vulcan.buffering.spool import Payload, Spool
from vulcan.catalog.diagnostics import furthest, without_warnings
from vulcan.catalog.isolations import JAIL
from vulcan.catalog.plans import Step
from vulcan.executor.attempts.libraries import CompiledLibrary
from vulcan.executor.attempts.planning import PlannedProgram
from vulcan.executor.attempts.step import OnOutput, discard_output, run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.disk_cache import DiskCache
from vulcan.executor.node.host import Host
from vulcan.machine import OUTPUT_PIECE_BYTES, Machine, MachineSpec
from vulcan.machine.link import GuestError
from vulcan.tasks import Stopped, Tasks, following, unless_stopped
from vulcan_events.long_work import paced
from vulcan_events.program import Limits
from vulcan_events.workload import Result

# Most builds run none of the user's code, and would take many times as long under gVisor or emulation.
_BUILD_ISOLATION = JAIL
_MAX_PRODUCT_BYTES = 256 << 20
_QUOTED_BYTES = 1000


class Builds:
    """A node's compilers, with the cache of their products and their compiled standard libraries."""

    def __init__(self, host: Host, backends: Mapping[str, Backend], pool: Pool) -> None:
        self._host = host
        self._limits = host.settings.build_limits()
        self._backends = backends
        self._pool = pool
        self._cache = DiskCache(host.settings.cache_path / "builds", host.settings.build_cache_mb << 20)
        # These are the directories of the libraries that this process has begun to compile.
        self._libraries_begun: set[Path] = set()
        self._background = Tasks()
        self._turns: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()

    async def product(
        self, planned: PlannedProgram, spool: Spool, on_output: OnOutput, stop: asyncio.Event
    ) -> Payload | Result:
        """Return what a program's build makes, or how it failed. Only a failed build's messages go to `on_output`."""
        tenant = planned.given.tenant
        if (cached := await self._cache.get(tenant, planned.build_key)) is not None:
            return cached
        # A judge's client may send one source many times at once. All but the first then wait for the cache.
        turn = self._turns.setdefault(planned.build_key, asyncio.Lock())
        await unless_stopped(stop, turn.acquire())
        try:
            if (cached := await self._cache.get(tenant, planned.build_key)) is not None:
                return cached
            return await self._build(planned, spool, on_output, stop)
        finally:
            turn.release()

    async def check_syntax(self, planned: PlannedProgram) -> Result:
        """Run a program's checks until one passes. The result has a reason only if there are some and all fail.

        Compiling Elixir runs the bodies of its modules, so the checks get the program's own isolation.
        """
        steps = _check_steps(planned)
        if not steps:
            return Result()
        errors = []
        stop = asyncio.Event()
        async with self._pool.machine(planned.given.isolation, MachineSpec.within(self._limits), stop) as machine:
            for step in steps:
                failure = await _compile(machine, step, self._limits, discard_output, stop)
                if failure is None:
                    return Result()
                errors.append(failure.error)
        return Result(reason="compile", error=furthest(errors))

    async def close(self) -> None:
        await self._background.cancel()

    async def _build(
        self, planned: PlannedProgram, spool: Spool, on_output: OnOutput, stop: asyncio.Event
    ) -> Payload | Result:
        build, given = planned.plan.build, planned.given
        assert build
        runtime = catalog.runtime(given.runtime)
        library = CompiledLibrary(self._host, runtime) if runtime.library_cache else None
        library_place = library.place_in_store() if library else ""
        spec = replace(MachineSpec.within(self._limits), standby=build.step.standby, library_cache=library_place)
        limits = self._limits.with_wall_s(min(given.limits.build_timeout_s or math.inf, self._limits.wall_s))
        isolation = given.isolation if build.may_run_code else _BUILD_ISOLATION
        async with self._pool.machine(isolation, spec, stop) as machine:
            if failure := await _compile(machine, build.step, limits, on_output, stop):
                return failure
            try:
                async with aclosing(machine.file_pieces(build.product, _MAX_PRODUCT_BYTES)) as pieces:
                    product = await spool.add(pieces)
            except GuestError as error:
                return Result(reason="compile", error=f"compilation made no usable program: {error}")
        await self._cache.put(given.tenant, planned.build_key, product)
        if library and not library_place:
            self._compile_in_background(library)
        return product

    def _compile_in_background(self, library: CompiledLibrary) -> None:
        """Start to compile a library, but only once, and not on a node that is told to prepare nothing ahead."""
        if self._pool.budget_mb and library.directory not in self._libraries_begun:
            self._libraries_begun.add(library.directory)
            self._background.spawn(library.ensure(self._backends[_BUILD_ISOLATION]))


async def _compile(
    machine: Machine, step: Step, limits: Limits, on_output: OnOutput, stop: asyncio.Event
) -> Result | None:
    """Run a compiler. If it fails, pass on its messages and return the failure. Raise Stopped if `stop` is set."""
    messages = bytearray()
    async with following(stop) as own_stop:
        finished = await run_step(
            machine, step, limits, lambda _, data: messages.extend(data), own_stop, fair_clock=True
        )
    result = finished.result
    if not result.reason:
        return None
    if stop.is_set():
        raise Stopped
    async for start in paced(range(0, len(messages), OUTPUT_PIECE_BYTES)):
        on_output("stderr", bytes(messages[start : start + OUTPUT_PIECE_BYTES]))
    cause = result.error
    if result.reason == "exit":
        cause = _quoted(messages)
    return Result(
        reason="compile",
        error=f"compilation failed: {cause}",
        exit_code=result.exit_code,
        limits_reached=("time",) if result.reason == "timeout" else (),
    )


def _check_steps(planned: PlannedProgram) -> list[Step]:
    run = planned.plan.run
    return [
        Step(files=run.files, argv=argv, env=run.env, stdin=run.files[planned.entry]) for argv in planned.plan.checks
    ]


def _quoted(messages: bytearray) -> str:
    """Return the start of a compiler's messages. If they do not all fit, the warnings make way for the error."""
    text = messages.decode(errors="replace")
    if len(messages) > _QUOTED_BYTES:
        text = without_warnings(text)
    return text.encode()[:_QUOTED_BYTES].decode(errors="replace").strip()
