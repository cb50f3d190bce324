"""Runs one program on one backend: its build if it has one, the program, and then its artifacts."""

import asyncio
import dataclasses
import posixpath
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.buffering.spool import Payload, Spool, SpoolFailed
from vulcan.executor.attempts.artifacts import Collector
from vulcan.executor.attempts.builds import BUILD_ISOLATION, Builds
from vulcan.executor.attempts.plans import Planned, planned
from vulcan.executor.attempts.step import OnOutput, run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.host import Host
from vulcan.executor.node.images import Image
from vulcan.executor.node.tools import SetupFailed
from vulcan.executor.runtimes import RUNTIMES, oci
from vulcan.executor.runtimes.base import Inputs, Step
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.link import GuestError
from vulcan.secrets.masking import Masker
from vulcan.secrets.sealing import CannotUnseal, SealingKeys
from vulcan.server.binaries import Missing
from vulcan.tasks import Stopped, unless_stopped
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.program import ENTRY_FILES, Limits, Program, Sealed
from vulcan_events.workload import Result

_WARM_UNASKED_MB = 64

LoadProgram = Callable[[], Awaitable[Program]]
FetchInput = Callable[[Blob, Spool], Awaitable[Payload]]


@dataclass(frozen=True)
class Job:
    tenant: str
    needs: Needs
    # A large program is loaded only when its turn has come, and does not stay in memory while it runs.
    program: Program | LoadProgram
    limits: Limits
    on_output: OnOutput
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    secrets: Sealed | None = None
    # For a service: gets the machine just before the program starts. Such a job leaves no artifacts.
    attend: Callable[[Machine], None] | None = None
    # For a program that has `inputs`.
    fetch_input: FetchInput | None = None


@dataclass(frozen=True)
class Ran:
    result: Result
    artifacts: Mapping[str, Payload] = field(default_factory=dict)


@dataclass(frozen=True)
class Setting:
    """The machine that some work gets, and how commands start in it."""

    spec: MachineSpec
    env: dict[str, str]
    image: Image | None

    @property
    def cwd(self) -> str:
        return (self.image and self.image.process.working_dir) or layout.WORKSPACE


class Runner:
    def __init__(self, host: Host, backends: Mapping[str, Backend]) -> None:
        self._host = host
        self._settings = host.settings
        self._backends = backends
        self._versions = {name: toolchain.version for name, toolchain in host.toolchains.items()}
        self.sealing = SealingKeys(self._settings.secret_keys_path)
        self.pool = Pool(backends, self._settings.pool_mb)
        self._builds = Builds(host, backends, self.pool)
        self._loading = asyncio.Lock()

    def warm(self, isolation: str, runtime: str) -> None:
        """Have a machine ready for a first workload with the default limits, if it is a small one."""
        limits = self._settings.default_limits()
        step = RUNTIMES[runtime](Inputs(program=Program(), limits=limits, versions=self._versions)).run
        spec = replace(MachineSpec.within(limits), standby=step.standby)
        if self._backends[isolation].idle_mb(spec) <= _WARM_UNASKED_MB:
            self.pool.expect(isolation, spec)

    async def run(self, job: Job) -> Ran:
        """Raises MachineLost where the machine failed through no known fault of the program."""
        try:
            return await (self._run_with_secrets(job, job.secrets) if job.secrets else self._run(job, {}, None))
        except (CannotUnseal, SetupFailed, SpoolFailed, Missing, GuestError) as error:
            return Ran(Result(reason="setup", error=str(error)))
        except Stopped:
            return Ran(Result(reason="signal", error="it was stopped before it started"))

    async def setting(self, needs: Needs, limits: Limits, stop: asyncio.Event) -> Setting:
        spec, env, image = MachineSpec.within(limits), {}, None
        if needs.image:
            image = await unless_stopped(stop, self._host.images.get(needs.image))
            spec, env = replace(spec, image=image.root, image_user=image.process.user or ""), oci.environment(image)
        if needs.environment:
            spec = replace(spec, environment=self._host.environments.get(needs.environment).directory)
            # Numerical libraries would start a thread for each of the host's cores.
            env["OMP_NUM_THREADS"] = str(limits.cpus)
        return Setting(spec, env, image)

    async def build(self, tenant: str, runtime: str, code: str, limits: Limits) -> Payload | Result:
        """Return what a compiled language's `code` becomes, or how compiling failed."""
        if runtime not in self._versions:
            return Result(reason="setup", error=str(self._host.missing[runtime]))
        job = Job(tenant, Needs(BUILD_ISOLATION, runtime), Program(code=code), limits, lambda *_: None)
        spool = self._new_spool()
        try:
            built = await self._product(job, await self._plan(job, {}, None, spool), spool)
        except SpoolFailed as error:
            return Result(reason="setup", error=str(error))
        assert built is not None
        return built

    async def check(self, tenant: str, needs: Needs, program: Program, limits: Limits) -> Result:
        """Compile without running. The result has a reason if that fails."""
        job, spool = Job(tenant, needs, program, limits, lambda *_: None), self._new_spool()
        try:
            setting = await self.setting(needs, limits, job.stop)
            work = await self._plan(job, {}, setting.image, spool)
            if isinstance(built := await self._product(job, work, spool), Result):
                return built
            files, env = work.plan.run.files, work.plan.run.env
            checks = [
                Step(files=files, argv=argv, env=env, stdin=files[ENTRY_FILES[needs.runtime]])
                for argv in work.plan.checks
            ]
            return await self._builds.check(needs.isolation, checks) if checks else Result()
        except (SetupFailed, SpoolFailed, Missing, GuestError) as error:
            return Result(reason="setup", error=str(error))

    async def aclose(self) -> None:
        await self._builds.close()
        await self.pool.close()

    async def _run_with_secrets(self, job: Job, sealed: Sealed) -> Ran:
        secrets = self.sealing.open(job.tenant, sealed)
        masker = await Masker.of(secrets.values())
        output = masker.output(job.on_output)
        whole = False
        try:
            ran = await self._run(dataclasses.replace(job, on_output=output.write), secrets, masker)
            whole = not (ran.result.signal or "output" in ran.result.limits_reached)
        finally:
            output.close(cut_short=not whole)
        return Ran(replace(ran.result, error=await masker.text(ran.result.error)), ran.artifacts)

    async def _run(self, job: Job, secrets: dict[str, str], masker: Masker | None) -> Ran:
        setting, spool = await self.setting(job.needs, job.limits, job.stop), self._new_spool()
        work = await self._plan(job, secrets, setting.image, spool)
        if job.fetch_input and work.inputs:
            work = work.with_files({path: await job.fetch_input(blob, spool) for path, blob in work.inputs.items()})
        plan = work.plan
        files, key = dict(plan.run.files), (job.needs.isolation, replace(setting.spec, standby=plan.run.standby))
        # Without cgroups, nothing would measure a process that stays.
        repeatable = (
            plan.run.repeatable
            and bool(self._host.cgroups)
            and not (files or job.secrets or job.attend or work.outputs)
        )
        kept = self.pool.take_kept(key, work.build_key) if repeatable else None
        if plan.build and not kept:
            built = await self._builds.product(job.tenant, plan.build, work.build_key, spool, job.on_output, job.stop)
            if isinstance(built, Result):
                return Ran(built)
            files[plan.build.product] = built
        step = replace(plan.run, files=files, env={**setting.env, **plan.run.env, **work.env}, repeatable=repeatable)
        async with self.pool.machine(*key, job.stop, kept) as machine:
            if job.attend:
                job.attend(machine)
            for directory in {posixpath.dirname(path) for path in work.outputs} - {""}:
                await machine.files.make_directory(posixpath.join(layout.WORKSPACE, directory).encode(), parents=True)
            finished = await run_step(machine, step, job.limits, job.on_output, job.stop)
            result, collector = finished.result, Collector(machine, spool, masker, self._settings.artifacts_mb << 20)
            if finished.left_files and not job.attend and not await collector.take_directory():
                result = replace(result, limits_reached=(*result.limits_reached, "artifacts"))
            if not result.reason:
                await collector.take_outputs(work.outputs)
        if finished.repeatable:
            self.pool.keep(key, work.build_key, machine)
        return Ran(result, await collector.artifacts())

    async def _plan(self, job: Job, secrets: dict[str, str], image: Image | None, spool: Spool) -> Planned:
        async def plan(program: Program) -> Planned:
            program = replace(program, env=program.env | secrets) if secrets else program
            inputs = Inputs(program=program, limits=job.limits, versions=self._versions, image=image)
            return await planned(job.tenant, job.needs.runtime, inputs, spool)

        if isinstance(job.program, Program):
            return await plan(job.program)
        # Only one large program is in memory at a time.
        async with self._loading:
            return await plan(await job.program())

    async def _product(self, job: Job, work: Planned, spool: Spool) -> Payload | Result | None:
        if work.plan.build is None:
            return None
        return await self._builds.product(job.tenant, work.plan.build, work.build_key, spool, job.on_output, job.stop)

    def _new_spool(self) -> Spool:
        return Spool(self._settings.cache_path)
