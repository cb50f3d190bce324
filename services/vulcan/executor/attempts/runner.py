"""Runs one program on one backend.

A run passes through these stages in order, and each gets only what the ones before it have made. The three in the
middle are in `preparer`.

1. Its secrets are opened, and from then on all that it prints is masked.
2. Its machine is specified, with the image or the environment that it needs.
3. Its runtime plans it, and its input files are fetched.
4. It is made ready to launch: its build's product comes from the cache or from a compiler. A WebAssembly module needs
   neither if a machine that has just run it can be reused.
5. It runs in a machine from the pool, from which its artifacts are then collected. A program that has cases is handed
   to `judging` instead, which runs it many times.
"""

import asyncio
import dataclasses
import posixpath
from collections.abc import Mapping

from msgspec.structs import replace

from vulcan import catalog
from vulcan.buffering.spool import Payload, SpoolFailed
from vulcan.executor.attempts.artifacts import Collector
from vulcan.executor.attempts.judging.judges import Judges
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.attempts.planning import Circumstances, PlannedProgram
from vulcan.executor.attempts.preparer import Preparer, RequireWorking
from vulcan.executor.attempts.runs import Ran, RunRequest
from vulcan.executor.attempts.step import Finished, discard_output, run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import SetupFailed
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.link import GuestError
from vulcan.secrets.masking import Masker
from vulcan.secrets.sealing import CannotUnseal, SealingKeys
from vulcan.server.binaries import Missing
from vulcan.tasks import Stopped
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.workload import Result

# A machine that no workload has asked for yet is started only if it takes no more than this while it waits.
_MAX_UNASKED_MB = 64
# These say that something which a program needs could not be prepared.
_SETUP_ERRORS = (CannotUnseal, SetupFailed, SpoolFailed, Missing, GuestError)


class Runner:
    """Runs, builds and checks programs on the backends of one node."""

    def __init__(
        self, host: Host, backends: Mapping[str, Backend], pool: Pool, require_working: RequireWorking | None = None
    ) -> None:
        self._host = host
        self._settings = host.settings
        self._backends = backends
        self.sealing = SealingKeys(self._settings.secret_keys_path)
        self.pool = pool
        self.preparer = Preparer(host, backends, pool, require_working)
        self._judges = Judges(self._settings, self.preparer, pool)

    async def run(self, request: RunRequest) -> Ran:
        """Run a program to its end. Raise MachineLost if its machine fails through no known fault of the program."""
        try:
            if request.secrets:
                return await self._run_with_secrets(request, request.secrets)
            return await self._run(request, secrets={}, masker=None)
        except _SETUP_ERRORS as error:
            return Ran(Result(reason="setup", error=str(error)))
        except Stopped:
            return Ran(Result(reason="signal", error="it was stopped before it started"))

    async def build(self, tenant: str, runtime: str, isolation: str, code: str, limits: Limits) -> Payload | Result:
        """Return the program that a compiled runtime makes of `code`, or else how compiling failed."""
        if runtime not in self._host.toolchains:
            # The host's own reason names its paths, which are not for a client to see.
            return Result(reason="setup", error=f"this node has no {runtime}. {catalog.runtime(runtime).hint}")
        given = Circumstances(tenant=tenant, runtime=runtime, isolation=isolation, limits=limits)
        spool = self.preparer.new_spool()
        try:
            planned = await self.preparer.planner.plan(Program(code=code), given, spool)
            return await self.preparer.builds.product(planned, spool, discard_output, asyncio.Event())
        except SpoolFailed as error:
            return Result(reason="setup", error=str(error))

    async def check(self, tenant: str, needs: Needs, program: Program, limits: Limits) -> Result:
        """Compile a program without running it. The result has a reason only if that fails."""
        spool = self.preparer.new_spool()
        never_set = asyncio.Event()
        try:
            setup = await self.preparer.machine_setup(needs, limits, never_set)
            given = Circumstances(
                tenant=tenant, runtime=needs.runtime, isolation=needs.isolation, limits=limits, image=setup.image
            )
            planned = await self.preparer.planner.plan(program, given, spool)
            if planned.plan.build:
                built = await self.preparer.builds.product(planned, spool, discard_output, never_set)
                if isinstance(built, Result):
                    return built
            return await self.preparer.builds.check_syntax(planned)
        except _SETUP_ERRORS as error:
            return Result(reason="setup", error=str(error))

    def warm(self, isolation: str, runtime: str) -> None:
        """Have a machine ready for a first workload with the default limits, if it is a small machine."""
        limits = self._settings.default_limits()
        spec = replace(MachineSpec.within(limits), standby=self.preparer.planner.usual_standby(runtime, limits))
        if self._backends[isolation].idle_mb(spec) <= _MAX_UNASKED_MB:
            self.pool.expect(isolation, spec)

    async def aclose(self) -> None:
        await self.preparer.builds.close()
        await self.pool.close()

    async def _run_with_secrets(self, request: RunRequest, sealed: Sealed) -> Ran:
        """Open a program's secrets, and run it with them masked in its output, its error and its artifacts."""
        secrets = self.sealing.open(request.tenant, sealed)
        masker = await Masker.of(secrets.values())
        output = masker.output(request.on_output)
        # Output that was cut short may end in the first part of a secret.
        cut_short = True
        try:
            ran = await self._run(dataclasses.replace(request, on_output=output.write), secrets, masker)
            cut_short = bool(ran.result.signal) or "output" in ran.result.limits_reached
        finally:
            output.close(cut_short=cut_short)
        return dataclasses.replace(ran, result=replace(ran.result, error=await masker.text(ran.result.error)))

    async def _run(self, request: RunRequest, secrets: dict[str, str], masker: Masker | None) -> Ran:
        spool = self.preparer.new_spool()
        setup = await self.preparer.machine_setup(request.needs, request.limits, request.stop)
        planned = await self.preparer.plan(request, setup, secrets, spool)
        launch = await self.preparer.make_ready(request, setup, planned, spool, may_reuse=not planned.judging)
        if planned.judging:
            judged = await self._judges.judge(request, planned.judging, launch, masker)
            return Ran(judged.result, cases=judged.cases)
        if isinstance(launch, Result):
            return Ran(launch)
        return await self._launch(request, planned, launch, Collector(spool, masker, self._settings.artifacts_mb << 20))

    async def _launch(self, request: RunRequest, planned: PlannedProgram, launch: Launch, collector: Collector) -> Ran:
        """Run a program that is ready, collect its artifacts, and offer its machine for reuse if that is safe."""
        isolation = request.needs.isolation
        async with self.pool.machine(isolation, launch.spec, request.stop, launch.reused) as machine:
            if request.on_machine:
                request.on_machine(machine)
            await _make_directories_for(planned.outputs, machine)
            finished = await run_step(
                machine, launch.step, request.limits, request.on_output, request.stop, request.live_stdin
            )
            result = finished.result
            if not request.on_machine:
                result = await _collect(collector, machine, finished, planned)
        if finished.reusable:
            self.pool.offer_for_reuse((isolation, launch.spec), planned.build_key, machine)
        return Ran(result, await collector.artifacts())


async def _make_directories_for(outputs: tuple[str, ...], machine: Machine) -> None:
    directories = {posixpath.dirname(path) for path in outputs} - {""}
    for directory in directories:
        await machine.files.make_directory(posixpath.join(layout.WORKSPACE, directory).encode(), parents=True)


async def _collect(collector: Collector, machine: Machine, finished: Finished, planned: PlannedProgram) -> Result:
    """Take the files that a program has left. Return its result, which then says if some were over the limits."""
    result = finished.result
    if finished.left_files:
        took_all = await collector.take_directory(machine)
        if not took_all:
            result = replace(result, limits_reached=(*result.limits_reached, "artifacts"))
    if not result.reason or (result.reason == "exit" and planned.keeps_outputs_of_failure):
        await collector.take_outputs(machine, planned.outputs)
    return result
