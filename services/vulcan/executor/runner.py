"""Runs one program on one backend: its build if it has one, the program, and then its artifacts."""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.executor.build_cache import BuildCache
from vulcan.executor.guest import layout
from vulcan.executor.link import GuestError, MachineLost
from vulcan.executor.machine import Machine, MachineSpec
from vulcan.executor.pool import Pool
from vulcan.executor.runtimes import RUNTIMES
from vulcan.executor.runtimes.base import Build, Step
from vulcan.executor.step import OnOutput, run_step
from vulcan.settings import Settings
from vulcan_events.content import to_bytes
from vulcan_events.program import Limits, Program
from vulcan_events.workload import Result

# The list of artifacts is part of one event.
MAX_ARTIFACTS = 200
MAX_ARTIFACT_PATH_BYTES = 255
_MAX_PRODUCT_BYTES = 256 << 20


@dataclass(frozen=True)
class Job:
    tenant: str
    runtime: str
    isolation: str
    program: Program
    limits: Limits
    on_output: OnOutput
    stop: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(frozen=True)
class Ran:
    result: Result
    artifacts: Mapping[str, bytes] = field(default_factory=dict)


def _spec(step: Step, limits: Limits) -> MachineSpec:
    return MachineSpec(
        cpus=limits.cpus, mem_mb=limits.mem_mb, processes=limits.processes, disk_mb=limits.disk_mb, standby=step.standby
    )


class Runner:
    def __init__(self, pool: Pool, settings: Settings) -> None:
        self._pool = pool
        self._settings = settings
        self._builds = BuildCache(settings.cache_path / "builds", settings.build_cache_mb << 20)

    def warm(self, isolation: str, runtime: str) -> None:
        """Have a machine ready for a first workload with the default limits."""
        limits = self._settings.default_limits()
        self._pool.expect(isolation, _spec(RUNTIMES[runtime](Program(), limits).run, limits))

    async def run(self, job: Job) -> Ran:
        """Raises MachineLost where the machine failed through no known fault of the program."""
        program = job.program
        plan = RUNTIMES[job.runtime](program, job.limits)
        files = {path: to_bytes(content) for path, content in program.files.items()} | dict(plan.run.files)
        if plan.build:
            built = await self._build(job, plan.build)
            if isinstance(built, Result):
                return Ran(built)
            files[plan.build.product] = built
        step = replace(plan.run, files=files, env={**plan.run.env, **program.env}, stdin=to_bytes(program.input))
        async with self._pool.machine(job.isolation, _spec(step, job.limits)) as machine:
            finished = await run_step(machine, step, job.limits, job.on_output, job.stop)
            artifacts, complete = await self._collect(machine) if finished.left_files else ({}, True)
        result = finished.result
        if not complete:
            result = replace(result, limits_reached=(*result.limits_reached, "artifacts"))
        return Ran(result, artifacts)

    async def _build(self, job: Job, build: Build) -> bytes | Result:
        key = self._builds.key(job.tenant, build)
        if (product := self._builds.get(key)) is not None:
            return product
        limits = self._settings.build_limits()
        messages = bytearray()
        async with self._pool.machine(job.isolation, _spec(build.step, limits)) as machine:
            result = (
                await run_step(machine, build.step, limits, lambda _, data: messages.extend(data), job.stop)
            ).result
            if not result.reason:
                try:
                    product = await machine.read_file(build.product, _MAX_PRODUCT_BYTES)
                except GuestError as error:
                    return Result(reason="compile", error=f"compilation made no usable program: {error}")
                self._builds.put(key, product)
                return product
        if messages:
            job.on_output("stderr", bytes(messages))
        cause = messages[:1000].decode(errors="replace").strip() if result.reason == "exit" else result.error
        return Result(reason="compile", error=f"compilation failed: {cause}", exit_code=result.exit_code)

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
