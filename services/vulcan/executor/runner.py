"""Runs one program on one backend: its build if it has one, the program, and then its artifacts."""

import asyncio
import dataclasses
import os
import posixpath
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.binaries import Missing
from vulcan.executor.backends.base import Backend
from vulcan.executor.builds import BUILD_ISOLATION, Builds
from vulcan.executor.host import Host
from vulcan.executor.images import Image
from vulcan.executor.pool import Pool
from vulcan.executor.runtimes import RUNTIMES, oci
from vulcan.executor.runtimes.base import Inputs, Plan, Step
from vulcan.executor.step import OnOutput, run_step
from vulcan.executor.tools import SetupFailed
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.link import GuestError, MachineLost
from vulcan.masking import Masker
from vulcan.sealing import CannotUnseal, SealingKeys
from vulcan.tasks import Stopped, unless_stopped
from vulcan_events.content import to_bytes
from vulcan_events.node import Needs
from vulcan_events.program import ENTRY_FILES, Limits, Program, Sealed, output_artifact
from vulcan_events.workload import MAX_ARTIFACT_PATH_BYTES, MAX_ARTIFACTS, Result

_WARM_UNASKED_MB = 64


@dataclass(frozen=True)
class Job:
    tenant: str
    needs: Needs
    program: Program
    limits: Limits
    on_output: OnOutput
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    secrets: Sealed | None = None
    # For a service: gets the machine just before the program starts. Such a job leaves no artifacts.
    attend: Callable[[Machine], None] | None = None


@dataclass(frozen=True)
class Ran:
    result: Result
    artifacts: Mapping[str, bytes] = field(default_factory=dict)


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
            return await (self._run_with_secrets(job, job.secrets) if job.secrets else self._run(job))
        except (CannotUnseal, SetupFailed, Missing, GuestError) as error:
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

    async def build(self, tenant: str, runtime: str, code: str, limits: Limits) -> bytes | Result:
        """What a compiled language's `code` becomes."""
        if runtime not in self._versions:
            return Result(reason="setup", error=str(self._host.missing[runtime]))
        job = Job(tenant, Needs(BUILD_ISOLATION, runtime), Program(code=code), limits, lambda *_: None)
        build = self._plan(job).build
        assert build
        return await self._builds.product(tenant, build, job.on_output, job.stop)

    async def check(self, tenant: str, needs: Needs, program: Program, limits: Limits) -> Result:
        """Compile without running. The result has a reason if that fails."""
        job = Job(tenant, needs, program, limits, lambda *_: None)
        try:
            setting = await self.setting(needs, limits, job.stop)
            plan = self._plan(job, setting.image)
            built = plan.build and await self._builds.product(tenant, plan.build, job.on_output, job.stop)
            if isinstance(built, Result):
                return built
            files, env = plan.run.files, plan.run.env
            checks = [
                Step(files=files, argv=argv, env=env, stdin=files[ENTRY_FILES[needs.runtime]]) for argv in plan.checks
            ]
            return await self._builds.check(needs.isolation, checks) if checks else Result()
        except (SetupFailed, Missing, GuestError) as error:
            return Result(reason="setup", error=str(error))

    async def aclose(self) -> None:
        await self._builds.close()
        await self.pool.close()

    async def _run_with_secrets(self, job: Job, sealed: Sealed) -> Ran:
        secrets = self.sealing.open(job.tenant, sealed)
        masker = Masker(secrets.values(), job.on_output)
        program = replace(job.program, env=job.program.env | secrets)
        whole = False
        try:
            ran = await self._run(dataclasses.replace(job, program=program, on_output=masker.write))
            whole = not (ran.result.signal or "output" in ran.result.limits_reached)
        finally:
            masker.close(cut_short=not whole)
        artifacts = {masker.file(path.encode()).decode(): masker.file(data) for path, data in ran.artifacts.items()}
        return Ran(replace(ran.result, error=masker.text(ran.result.error)), artifacts)

    async def _run(self, job: Job) -> Ran:
        program = job.program
        setting = await self.setting(job.needs, job.limits, job.stop)
        plan = self._plan(job, setting.image)
        files, key = dict(plan.run.files), (job.needs.isolation, replace(setting.spec, standby=plan.run.standby))
        # Without cgroups, nothing would measure a process that stays.
        repeatable = (
            plan.run.repeatable
            and bool(self._host.cgroups)
            and not (files or job.secrets or job.attend or program.outputs)
        )
        identity = self._builds.cache.key(job.tenant, plan.build) if repeatable and plan.build else ""
        kept = self.pool.take_kept(key, identity) if repeatable else None
        if plan.build and not kept:
            built = await self._builds.product(job.tenant, plan.build, job.on_output, job.stop)
            if isinstance(built, Result):
                return Ran(built)
            files[plan.build.product] = built
        env = setting.env | dict(plan.run.env) | program.env
        step = replace(plan.run, files=files, env=env, stdin=to_bytes(program.input), repeatable=repeatable)
        async with self.pool.machine(*key, job.stop, kept) as machine:
            if job.attend:
                job.attend(machine)
            for directory in {posixpath.dirname(path) for path in program.outputs} - {""}:
                await machine.files.make_directory(posixpath.join(layout.WORKSPACE, directory).encode(), parents=True)
            finished = await run_step(machine, step, job.limits, job.on_output, job.stop)
            artifacts, complete = await self._collect(machine) if finished.left_files and not job.attend else ({}, True)
            if program.outputs and not finished.result.reason:
                artifacts |= await self._outputs(machine, program.outputs)
        if finished.repeatable:
            self.pool.keep(key, identity, machine)
        result = finished.result
        if not complete:
            result = replace(result, limits_reached=(*result.limits_reached, "artifacts"))
        return Ran(result, artifacts)

    def _plan(self, job: Job, image: Image | None = None) -> Plan:
        """With all of the program's files among those of its `run`."""
        plan = RUNTIMES[job.needs.runtime](
            Inputs(program=job.program, limits=job.limits, versions=self._versions, image=image)
        )
        files = {path: to_bytes(content) for path, content in job.program.files.items()} | dict(plan.run.files)
        return replace(plan, run=replace(plan.run, files=files, cwd=job.program.cwd or plan.run.cwd))

    async def _outputs(self, machine: Machine, paths: tuple[str, ...]) -> dict[str, bytes]:
        """One that is missing or too large is left out, and its workflow says so."""
        outputs, room = {}, self._settings.artifacts_mb << 20
        for path in paths[:MAX_ARTIFACTS]:
            with suppress(GuestError):
                data = outputs[output_artifact(path)] = await machine.read_file(
                    posixpath.join(layout.WORKSPACE, path), room
                )
                room -= len(data)
        return outputs

    async def _collect(self, machine: Machine) -> tuple[dict[str, bytes], bool]:
        """The files under /workspace/out that fit the limits, and whether that is all of them."""
        artifacts: dict[str, bytes] = {}
        room = self._settings.artifacts_mb << 20
        try:
            listed = await machine.list_files(layout.ARTIFACTS, MAX_ARTIFACTS + 1)
            for path, size in listed[:MAX_ARTIFACTS]:
                name = os.fsencode(path).decode(errors="backslashreplace")
                if size <= room and len(name.encode()) <= MAX_ARTIFACT_PATH_BYTES:
                    artifacts[name] = await machine.read_file(f"{layout.ARTIFACTS}/{path}", room)
                    room -= len(artifacts[name])
        except (GuestError, MachineLost):
            return artifacts, False
        return artifacts, len(artifacts) == len(listed)
