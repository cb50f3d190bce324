"""Runs one program on one backend: build, files in, exec under its limits, artifacts out."""

import asyncio
import errno
import os
import posixpath
import signal
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from msgspec.structs import replace

from vulcan.executor.build_cache import BuildCache
from vulcan.executor.guest import layout
from vulcan.executor.link import GuestError, MachineLost
from vulcan.executor.machine import ARTIFACTS, Command, Exit, Limit, Machine, MachineSpec, Usage
from vulcan.executor.outcome import judge
from vulcan.executor.pool import Pool
from vulcan.executor.runtimes import RUNTIMES
from vulcan.executor.runtimes.base import Build, Step
from vulcan.settings import Settings
from vulcan_events.content import to_bytes
from vulcan_events.output import StreamName
from vulcan_events.program import Limits, Program
from vulcan_events.workload import Result

# The list of artifacts is part of one event.
MAX_ARTIFACTS = 200
MAX_ARTIFACT_PATH_BYTES = 255
_KEPT_STDERR_BYTES = 8192
_FILES_AT_ONCE = 32
_MAX_PRODUCT_BYTES = 256 << 20


@dataclass(frozen=True)
class Job:
    tenant: str
    runtime: str
    isolation: str
    program: Program
    limits: Limits
    on_output: Callable[[StreamName, bytes], None]
    stop: asyncio.Event = field(default_factory=asyncio.Event)


@dataclass(frozen=True)
class Ran:
    result: Result
    artifacts: Mapping[str, bytes] = field(default_factory=dict)


class _Capture:
    """Passes output on up to the limit, and remembers how stderr ended."""

    def __init__(self, job: Job) -> None:
        self._on_output = job.on_output
        self._room = {"stdout": job.limits.output_bytes, "stderr": job.limits.output_bytes}
        self.truncated = False
        self.stderr = b""

    def __call__(self, stream: StreamName, data: bytes) -> None:
        kept = data[: self._room[stream]]
        self._room[stream] -= len(kept)
        self.truncated |= len(kept) < len(data)
        if stream == "stderr":
            self.stderr = (self.stderr + data)[-_KEPT_STDERR_BYTES:]
        if kept:
            self._on_output(stream, kept)


def machine_spec(step: Step, limits: Limits) -> MachineSpec:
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
        self._pool.expect(isolation, machine_spec(RUNTIMES[runtime](Program(), limits).run, limits))

    async def run(self, job: Job) -> Ran:
        """Raises MachineLost where the machine failed through no known fault of the program."""
        plan = RUNTIMES[job.runtime](job.program, job.limits)
        files = {path: to_bytes(content) for path, content in job.program.files.items()} | dict(plan.run.files)
        if plan.build:
            built = await self._build(job, plan.build)
            if isinstance(built, Result):
                return Ran(built)
            files[plan.build.product] = built
        command = Command(
            argv=plan.run.argv, env=job.program.env, stdin=to_bytes(job.program.input), standby=bool(plan.run.standby)
        )
        async with self._pool.machine(job.isolation, machine_spec(plan.run, job.limits)) as machine:
            result = await _execute(machine, job, files, command, job.limits, plan.out_of_memory)
            artifacts, complete = await self._collect(machine)
        if not complete:
            result = replace(result, limits_reached=(*result.limits_reached, "artifacts"))
        return Ran(result, artifacts)

    async def _build(self, job: Job, build: Build) -> bytes | Result:
        key = self._builds.key(job.tenant, build)
        if (product := self._builds.get(key)) is not None:
            return product
        limits = self._settings.build_limits()
        messages = bytearray()

        def on_output(stream: StreamName, data: bytes) -> None:
            messages.extend(data)

        command = Command(argv=build.step.argv, standby=bool(build.step.standby))
        building = Job(job.tenant, job.runtime, job.isolation, job.program, limits, on_output, job.stop)
        async with self._pool.machine(job.isolation, machine_spec(build.step, limits)) as machine:
            result = await _execute(machine, building, build.step.files, command, limits, b"")
            if not result.reason:
                product = await machine.read_file(build.product, _MAX_PRODUCT_BYTES)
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
        if not machine.alive:
            return artifacts, True
        try:
            listed = await machine.list_files(ARTIFACTS, MAX_ARTIFACTS + 1)
            for path, size in listed[:MAX_ARTIFACTS]:
                name = os.fsencode(path).decode(errors="backslashreplace")
                if size <= room and len(name.encode()) <= MAX_ARTIFACT_PATH_BYTES:
                    artifacts[name] = await machine.read_file(f"{ARTIFACTS}/{path}", room)
                    room -= len(artifacts[name])
        except (GuestError, MachineLost):
            return artifacts, False
        return artifacts, len(artifacts) == len(listed)


async def _execute(
    machine: Machine, job: Job, files: Mapping[str, bytes], command: Command, limits: Limits, out_of_memory: bytes
) -> Result:
    capture = _Capture(job)
    reached: set[Limit] = set()

    def time_out() -> None:
        reached.add("time")
        job.stop.set()

    started, timer = time.monotonic(), None
    try:
        await _place(machine, files)
        started = time.monotonic()
        timer = asyncio.get_running_loop().call_later(limits.timeout_s, time_out)
        # One byte more than is kept shows that there was more.
        ended = await machine.exec(command, capture, limits.output_bytes + 1, job.stop)
    except GuestError as error:
        full = error.errno == errno.ENOSPC
        cause = f"its files do not fit the disk limit of {limits.disk_mb} MB" if full else str(error)
        return Result(reason="setup", error=f"cannot start the program: {cause}", limits_reached=("disk",) * full)
    except MachineLost:
        usage = machine.usage() or Usage()
        if not job.stop.is_set() and "memory" not in usage.limits_reached:
            raise
        ended = Exit(
            status=-signal.SIGKILL,
            cpu_ms=usage.cpu_ms,
            peak_bytes=usage.peak_bytes,
            limits_reached=usage.limits_reached,
        )
    finally:
        if timer:
            timer.cancel()
    if capture.truncated:
        reached.add("output")
    if out_of_memory and ended.status < 0 and out_of_memory in capture.stderr:
        reached.add("memory")
    return judge(replace(ended, limits_reached=ended.limits_reached | reached), limits, time.monotonic() - started)


async def _place(machine: Machine, files: Mapping[str, bytes]) -> None:
    async def write(path: str, data: bytes) -> None:
        mode = 0o755 if data.startswith((b"#!", b"\x7fELF")) else 0o644
        await machine.write_file(posixpath.join(layout.WORKSPACE, path), data, mode)

    pending = list(files.items())
    for start in range(0, len(pending), _FILES_AT_ONCE):
        await asyncio.gather(*(write(*file) for file in pending[start : start + _FILES_AT_ONCE]))
