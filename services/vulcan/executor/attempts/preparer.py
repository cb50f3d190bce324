"""The stages that come before a program runs: specifying its machine, planning it, and building it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

from msgspec.structs import replace

from vulcan.buffering.spool import Spool
from vulcan.executor.attempts.builds import Builds
from vulcan.executor.attempts.launch import Launch
from vulcan.executor.attempts.planning import Circumstances, PlannedProgram, Planner
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.backends.base import Backend
from vulcan.executor.backends.pool import Pool
from vulcan.executor.node.host import Host
from vulcan.executor.node.images import Image
from vulcan.guest import layout
from vulcan.machine import MachineSpec
from vulcan.tasks import unless_stopped
from vulcan_events.node import Needs
from vulcan_events.program import Limits
from vulcan_events.workload import Result

# It raises Missing unless the runtime works on the isolation, or Stopped if the event is set before that is known.
RequireWorking = Callable[[Needs, asyncio.Event], Awaitable[None]]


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


class Preparer:
    """Takes programs from their requests to their launches, on one node."""

    def __init__(
        self, host: Host, backends: Mapping[str, Backend], pool: Pool, require_working: RequireWorking | None
    ) -> None:
        self._host = host
        self._pool = pool
        self._require_working = require_working
        self.planner = Planner(host.toolchains)
        self.builds = Builds(host, backends, pool)

    def new_spool(self) -> Spool:
        return Spool(self._host.settings.cache_path)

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

    async def plan(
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
        planned = await self.planner.plan(request.program, given, spool)
        if not (request.fetch_input and planned.inputs):
            return planned
        contents = {path: await request.fetch_input(blob, spool) for path, blob in planned.inputs.items()}
        return planned.with_files(contents)

    async def make_ready(
        self, request: RunRequest, setup: MachineSetup, planned: PlannedProgram, spool: Spool, *, may_reuse: bool
    ) -> Launch | Result:
        """Return a planned program with its build's product or a machine to reuse, or else how its build failed."""
        run, build = planned.plan.run, planned.plan.build
        spec = replace(setup.spec, standby=run.standby, has_deep_stack=run.has_deep_stack)
        reusable = may_reuse and self._may_reuse_machine(request, planned)
        reused = None
        if reusable:
            reused = self._pool.take_reusable((request.needs.isolation, spec), planned.build_key)
        files = dict(run.files)
        if build and reused is None:
            built = await self.builds.product(planned, spool, request.on_output, request.stop)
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
