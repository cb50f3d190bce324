"""This node's side of `LocalExecutor`: it starts sandboxes from the pool, and holds them like any other work."""

import asyncio
import uuid
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from vulcan.executor.attempts import snippets
from vulcan.executor.attempts.assignments import Assignment, Assignments
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.services import Instance
from vulcan.executor.backends.pool import Key
from vulcan.executor.node.tools import SetupFailed
from vulcan.machine import Machine
from vulcan.machine.demand import MAX_KINDS
from vulcan.machine.link import GuestError, MachineLost
from vulcan.sandbox import CannotStart, NoRoom, OverQuota, Snippet
from vulcan.sandbox.live import LiveSandbox
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings
from vulcan.tasks import Stopped
from vulcan_events import sandbox as model
from vulcan_events.envelope import Origin
from vulcan_events.log import Log
from vulcan_events.log.dispatch import SCHEDULER, Held, Name, Reserve, Vacancy
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.writer import Writer
from vulcan_events.node import Needs, Node, Shape, Vm
from vulcan_events.sandbox import Sandbox


class NodeSandboxes:
    def __init__(
        self, settings: Settings, log: Log, runner: Runner, assignments: Assignments, node: Callable[[], Node]
    ) -> None:
        self.settings = settings
        self.log = log
        self.runner = runner
        self.node = node
        self._assignments = assignments
        self._shapes: dict[Key, Shape] = {}
        self.live: dict[str, LiveSandbox] = {}

    @property
    def node_id(self) -> str:
        return self.node().id

    def vacancy(self, tenant: str) -> Vacancy:
        warm = [Vm(each.id, shape) for key, shape in self._shapes.items() for each in self.runner.pool.waiting(key)]
        atoms = [each.atom_count for each in self._assignments if isinstance(each, Instance) and each.atom_count]
        mem_mb_per_cpu = self.settings.sandbox_limits(1).mem_mb
        return Vacancy(
            self._assignments.load(), tuple(warm), mem_mb_per_cpu, sum(atoms), self._assignments.load(tenant)
        )

    def shortage(self, tenant: str, needs: Needs) -> str:
        if self.node().state != "ready":
            return "it is being drained"
        return self.node().shortage(self._sized(needs), self._assignments.load(), self._assignments.load(tenant))

    async def create_sandbox(
        self, tenant: str, origin: Origin, needs: Needs, ttl_s: int, *, has_quota: bool
    ) -> LiveSandbox:
        if self.shortage(tenant, needs):
            raise NoRoom
        sandbox_id = model.Id(self.settings.broker_id, self.node_id, str(uuid.uuid4())).text()
        assignment = _SandboxAssignment(
            self, Name("sandbox", tenant, sandbox_id), self._sized(needs), origin, ttl_s, has_quota
        )
        self._assignments.take(assignment)
        return await asyncio.shield(assignment.started)

    def sandbox(self, sandbox_id: str) -> LiveSandbox | None:
        return self.live.get(sandbox_id)

    async def snippet(self, sandbox: Sandbox, language: str, code: str) -> Snippet:
        return await snippets.prepare(self.runner, sandbox, language, code)

    def service_port(self, tenant: str, service_id: str) -> tuple[Machine, int] | None:
        for each in self._assignments:
            if isinstance(each, Instance) and each.held.name[1:] == (tenant, service_id) and each.machine and each.port:
                return each.machine, each.port
        return None

    def _sized(self, needs: Needs) -> Needs:
        return replace(needs, mem_mb=self.settings.sandbox_limits(needs.cpus).mem_mb)

    def note_shape(self, key: Key, needs: Needs) -> None:
        self._shapes[key] = Shape(needs.isolation, needs.environment or needs.image or "", needs.cpus)
        if len(self._shapes) > MAX_KINDS:
            del self._shapes[next(iter(self._shapes))]


class _SandboxAssignment(Assignment):
    def __init__(
        self, host: NodeSandboxes, name: Name, needs: Needs, origin: Origin, ttl_s: int, has_quota: bool
    ) -> None:
        self.held = Held(name, 1)
        self.needs = needs
        self.started: asyncio.Future[LiveSandbox] = asyncio.get_running_loop().create_future()
        self._host = host
        self._origin = origin
        self._limits = replace(host.settings.sandbox_limits(needs.cpus), timeout_s=ttl_s)
        self._has_quota = has_quota
        self._stop = asyncio.Event()
        self._interruption = ""
        self._live: LiveSandbox | None = None

    async def run(self) -> None:
        try:
            await self._run()
        except (SetupFailed, Missing, GuestError) as error:
            self.started.set_exception(CannotStart(str(error)))
        except (LogUnavailable, MachineLost, OverQuota) as error:
            self.started.set_exception(error)
        except Stopped:
            pass
        finally:
            if not self.started.done():
                self.started.set_exception(NoRoom())
            if self._live:
                self.occupies_room = False
                del self._host.live[self.held.name.id]
                self._live.gone.set()

    async def recheck(self) -> None:
        if self._live:
            await self._live.recheck()

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        self._interruption = why
        self._stop.set()
        if self._live:
            self._live.end(model.Lost(why))

    async def _run(self) -> None:
        host, needs = self._host, self.needs
        setting = await host.runner.setting(needs, self._limits, self._stop)
        host.note_shape((needs.isolation, setting.spec), needs)
        async with host.runner.pool.machine(needs.isolation, setting.spec, self._stop) as machine:
            self._live = host.live[self.held.name.id] = LiveSandbox(
                machine, await self._record(), setting.env, setting.cwd
            )
            self.started.set_result(self._live)
            if self._interruption:
                self.interrupt(self._interruption)
            await self._live.supervise(Origin(f"node:{host.node_id}", self._origin.trace))

    async def _record(self) -> Writer[Sandbox]:
        log, node, (_, tenant, sandbox_id) = self._host.log, self._host.node(), self.held.name
        fact = model.Created(
            node_id=node.id,
            isolation=self.needs.isolation,
            limits=self._limits,
            expires_at=datetime.now(UTC) + timedelta(seconds=self._limits.timeout_s),
            environment=self.needs.environment,
            image=self.needs.image,
            hardware_sku=node.hardware_sku,
        )
        if self._has_quota:
            # Only the scheduler knows all that the tenant runs.
            planned = log.sandboxes.preview(tenant, sandbox_id, self._origin, fact)
            limit = await log.dispatch.ask(SCHEDULER, Reserve(planned, await log.events.head()), str, timeout_s=3)
            if limit is None:
                raise LogUnavailable("no scheduler answers, and it alone can check the tenant's quota")
            if limit:
                raise OverQuota(f"another sandbox would exceed the tenant's quota of {limit}")
        return Writer(
            log.sandboxes, tenant, sandbox_id, await log.sandboxes.create(tenant, sandbox_id, self._origin, fact)
        )
