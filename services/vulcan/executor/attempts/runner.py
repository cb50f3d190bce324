"""Runs one program on one backend.

A run passes through these stages in order, and each gets only what the ones before it have made:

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
import hashlib
import posixpath
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

from msgspec.structs import replace

from vulcan import catalog
from vulcan.buffering.spool import Payload, Spool, SpoolFailed
from vulcan.executor.attempts.artifacts import Collector
from vulcan.executor.attempts.builds import Builds
from vulcan.executor.attempts.judging import cases
from vulcan.executor.attempts.judging.checker import ReadyChecker, checker_limits
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.attempts.planning import Circumstances, LoadProgram, PlannedJudging, PlannedProgram, Planner
from vulcan.executor.attempts.step import Finished, OnOutput, discard_output, run_step
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.disk_cache import DiskCache
from vulcan.executor.node.host import Host
from vulcan.executor.node.images import Image
from vulcan.executor.node.tools import SetupFailed
from vulcan.guest import layout
from vulcan.machine import LiveStdin, Machine, MachineSpec
from vulcan.machine.link import GuestError
from vulcan.secrets.masking import Masker
from vulcan.secrets.sealing import CannotUnseal, SealingKeys
from vulcan.server.binaries import Missing
from vulcan.tasks import Stopped, unless_stopped
from vulcan_events.content import Blob
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.verdicts import CaseResult
from vulcan_events.workload import Result

FetchInput = Callable[[Blob, Spool], Awaitable[Payload]]
# It raises Missing unless the runtime works on the isolation, or Stopped if the event is set before that is known.
RequireWorking = Callable[[Needs, asyncio.Event], Awaitable[None]]

# A machine that no workload has asked for yet is started only if it takes no more than this while it waits.
_MAX_UNASKED_MB = 64
# These say that something which a program needs could not be prepared.
_SETUP_ERRORS = (CannotUnseal, SetupFailed, SpoolFailed, Missing, GuestError)


@dataclass(frozen=True)
class RunRequest:
    """A program to run once, and where its output goes."""

    tenant: str
    needs: Needs
    # A large program is loaded only when its turn has come, and does not stay in memory while it runs.
    program: Program | LoadProgram
    limits: Limits
    on_output: OnOutput
    # Setting this ends the run, at whatever stage it is.
    stop: asyncio.Event = field(default_factory=asyncio.Event)
    secrets: Sealed | None = None
    # A service gives this, to get its machine just before the program starts. Such a run leaves no artifacts.
    on_machine: Callable[[Machine], None] | None = None
    # It fetches each of the program's `inputs`, and each upload that its cases name.
    fetch_input: FetchInput | None = None
    # With this, the program's stdin stays open after its `input`.
    live_stdin: LiveStdin | None = None


@dataclass(frozen=True)
class Ran:
    """How a run ended, and the files that it left, by name."""

    result: Result
    artifacts: Mapping[str, Payload] = field(default_factory=dict)
    cases: Sequence[CaseResult] = ()


@dataclass(frozen=True)
class MachineSetup:
    """The kind of machine that some work gets, and how commands start in it."""

    spec: MachineSpec
    # The variables that its image or environment brings.
    env: dict[str, str]
    image: Image | None

    @property
    def cwd(self) -> str:
        if self.image and self.image.process.working_dir:
            return self.image.process.working_dir
        return layout.WORKSPACE


class Runner:
    """Runs, builds and checks programs on the backends of one node."""

    def __init__(
        self, host: Host, backends: Mapping[str, Backend], pool: Pool, require_working: RequireWorking | None = None
    ) -> None:
        self._require_working = require_working
        self._host = host
        self._settings = host.settings
        self._backends = backends
        self.sealing = SealingKeys(self._settings.secret_keys_path)
        self.pool = pool
        self._planner = Planner(host.toolchains)
        self._builds = Builds(host, backends, self.pool)
        self._uploads = DiskCache(self._settings.cache_path / "uploads", self._settings.upload_cache_mb << 20)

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
        spool = self._new_spool()
        try:
            planned = await self._planner.plan(Program(code=code), given, spool)
            return await self._builds.product(planned, spool, discard_output, asyncio.Event())
        except SpoolFailed as error:
            return Result(reason="setup", error=str(error))

    async def check(self, tenant: str, needs: Needs, program: Program, limits: Limits) -> Result:
        """Compile a program without running it. The result has a reason only if that fails."""
        spool = self._new_spool()
        never_set = asyncio.Event()
        try:
            setup = await self.machine_setup(needs, limits, never_set)
            given = Circumstances(
                tenant=tenant, runtime=needs.runtime, isolation=needs.isolation, limits=limits, image=setup.image
            )
            planned = await self._planner.plan(program, given, spool)
            if planned.plan.build:
                built = await self._builds.product(planned, spool, discard_output, never_set)
                if isinstance(built, Result):
                    return built
            return await self._builds.check_syntax(planned)
        except _SETUP_ERRORS as error:
            return Result(reason="setup", error=str(error))

    async def machine_setup(self, needs: Needs, limits: Limits, stop: asyncio.Event) -> MachineSetup:
        """Return the kind of machine that meets some needs. This pulls an image that the node has not got."""
        if self._require_working:
            await self._require_working(needs, stop)
        spec = MachineSpec.within(limits)
        env = {}
        image = None
        if needs.image:
            image = await unless_stopped(stop, self._host.images.get(needs.image))
            spec = replace(spec, image=image.root, image_user=image.process.user or "")
            env = image.variables()
        if needs.environment:
            spec = replace(spec, environment=self._host.environments.get(needs.environment).directory)
            # Numerical libraries would start a thread for each of the host's cores.
            env["OMP_NUM_THREADS"] = str(limits.cpus)
        return MachineSetup(spec, env, image)

    def warm(self, isolation: str, runtime: str) -> None:
        """Have a machine ready for a first workload with the default limits, if it is a small machine."""
        limits = self._settings.default_limits()
        spec = replace(MachineSpec.within(limits), standby=self._planner.usual_standby(runtime, limits))
        if self._backends[isolation].idle_mb(spec) <= _MAX_UNASKED_MB:
            self.pool.expect(isolation, spec)

    async def aclose(self) -> None:
        await self._builds.close()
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
        spool = self._new_spool()
        setup = await self.machine_setup(request.needs, request.limits, request.stop)
        planned = await self._plan(request, setup, secrets, spool)
        launch = await self._make_ready(request, setup, planned, spool, may_reuse=not planned.judging)
        if planned.judging:
            judged = await self._judge(request, planned.judging, launch, masker)
            return Ran(judged.result, cases=judged.cases)
        if isinstance(launch, Result):
            return Ran(launch)
        return await self._launch(request, planned, launch, Collector(spool, masker, self._settings.artifacts_mb << 20))

    async def _plan(
        self, request: RunRequest, setup: MachineSetup, secrets: dict[str, str], spool: Spool
    ) -> PlannedProgram:
        """Return a program's plan, with the contents of its input files."""
        given = Circumstances(
            tenant=request.tenant,
            runtime=request.needs.runtime,
            isolation=request.needs.isolation,
            limits=request.limits,
            image=setup.image,
            secrets=secrets,
        )
        planned = await self._planner.plan(request.program, given, spool)
        if not (request.fetch_input and planned.inputs):
            return planned
        contents = {path: await request.fetch_input(blob, spool) for path, blob in planned.inputs.items()}
        return planned.with_files(contents)

    async def _make_ready(
        self, request: RunRequest, setup: MachineSetup, planned: PlannedProgram, spool: Spool, *, may_reuse: bool
    ) -> Launch | Result:
        """Return a planned program with its build's product or a machine to reuse, or else how its build failed."""
        run, build = planned.plan.run, planned.plan.build
        spec = replace(setup.spec, standby=run.standby, has_deep_stack=run.has_deep_stack)
        reusable = may_reuse and self._may_reuse_machine(request, planned)
        reused = None
        if reusable:
            reused = self.pool.take_reusable((request.needs.isolation, spec), planned.build_key)
        files = dict(run.files)
        if build and reused is None:
            built = await self._builds.product(planned, spool, request.on_output, request.stop)
            if isinstance(built, Result):
                return built
            files[build.product] = built
        step = run._replace(files=files, env={**setup.env, **run.env, **planned.env}, reusable=reusable)
        return Launch(request.needs.isolation, spec, step, request.limits, reused)

    def _may_reuse_machine(self, request: RunRequest, planned: PlannedProgram) -> bool:
        """Return whether this run may share a machine with other runs of the same build's product."""
        # Without cgroups, nothing would measure a process that stays.
        if not planned.plan.run.reusable or self._host.watched_limits:
            return False
        uses_files = bool(planned.plan.run.files or planned.outputs)
        is_service = request.on_machine is not None
        return not (uses_files or is_service or request.secrets)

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

    async def _judge(
        self, request: RunRequest, judging: PlannedJudging, launch: Launch | Result, masker: Masker | None
    ) -> cases.Judged:
        """Run a program against its cases, unless `launch` says how its build has failed."""
        if isinstance(launch, Result):
            return cases.none_ran(judging, launch)
        checker = await self._make_checker_ready(request, judging)
        if isinstance(checker, Result):
            return cases.none_ran(judging, Result(reason="setup", error=f"the checker is not usable: {checker.error}"))
        judge = cases.Judge(
            tenant=request.tenant,
            settings=self._settings,
            pool=self.pool,
            judging=judging,
            launch=launch,
            checker=ReadyChecker(checker, self.pool, masker) if checker else None,
            masker=masker,
            fetch_upload=partial(self._fetch_upload, request),
            on_progress=request.on_output,
            stop=request.stop,
        )
        return await judge.run()

    async def _make_checker_ready(self, judged: RunRequest, judging: PlannedJudging) -> Launch | Result | None:
        """Return a program's checker if it has one, or else how that failed to compile."""
        venue = judged.needs.checker
        if venue is None or judging.checker is None:
            return None
        request = RunRequest(
            tenant=judged.tenant,
            needs=Needs(venue.isolation, venue.runtime),
            program=judging.checker.program,
            limits=checker_limits(self._settings, cases.most_bytes_to_check(judging, judged.limits)),
            on_output=discard_output,
            stop=judged.stop,
        )
        spool = self._new_spool()
        setup = await self.machine_setup(request.needs, request.limits, request.stop)
        planned = await self._plan(request, setup, {}, spool)
        # An interpreter exits with 1 after a syntax error, which would pass for the rejection of every output.
        checked = await self._builds.check_syntax(planned)
        if checked.reason:
            return checked
        return await self._make_ready(request, setup, planned, spool, may_reuse=False)

    async def _fetch_upload(self, request: RunRequest, blob: Blob) -> Payload:
        """Return an upload's content. The node caches it, since a whole class's programs are likely to name it."""
        assert request.fetch_input
        key = hashlib.sha256(blob.name.encode()).hexdigest()
        content = await self._uploads.get(request.tenant, key)
        if content is None:
            content = await request.fetch_input(blob, self._new_spool())
            await self._uploads.put(request.tenant, key, content)
        return content

    def _new_spool(self) -> Spool:
        return Spool(self._settings.cache_path)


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
