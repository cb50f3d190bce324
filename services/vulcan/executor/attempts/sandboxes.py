"""This node's sandboxes. `NodeSandboxes` is the `LocalExecutor` that the API in the same process calls.

A sandbox is an assignment like any other, so it takes room and is named in roll calls. But the scheduler does not offer
it, because its client is waiting. The node takes a machine from the pool, and then records the sandbox as already here.
"""

import asyncio
import uuid
from collections.abc import Callable
from datetime import UTC, datetime, timedelta

from msgspec.structs import replace

from vulcan.executor import capacity
from vulcan.executor.attempts import snippets
from vulcan.executor.attempts.assignments import Assignment, Assignments
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.services import ServiceInstance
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
from vulcan_events.log.dispatch import SCHEDULER, Name, Reserve, Vacancy
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.writer import Writer
from vulcan_events.node import Needs, Node, Shape, Shortage, Vm
from vulcan_events.sandbox import Sandbox

_RESERVATION_TIMEOUT_S = 3


class NodeSandboxes:
    """The sandboxes that run on this node, and the ports of its services."""

    def __init__(
        self, settings: Settings, log: Log, runner: Runner, assignments: Assignments, node: Callable[[], Node]
    ) -> None:
        """`node` returns the node's current description."""
        self.settings = settings
        self.log = log
        self.runner = runner
        self.node = node
        self._assignments = assignments
        # The kinds of machine in the pool that sandboxes have asked for, oldest first.
        self._shapes: dict[Key, Shape] = {}
        # The running sandboxes, by id.
        self.live: dict[str, LiveSandbox] = {}

    @property
    def node_id(self) -> str:
        return self.node().id

    def vacancy(self, tenant: str) -> Vacancy:
        """Return what a broker needs to know of this node, to place one of a tenant's sandboxes."""
        pool = self.runner.pool
        warm = tuple(Vm(machine.id, shape) for key, shape in self._shapes.items() for machine in pool.waiting(key))
        mem_mb_per_cpu = capacity.sandbox_limits(self.settings, cpus=1).mem_mb
        atom_count = sum(instance.atom_count or 0 for instance in self._service_instances())
        return Vacancy(self._assignments.load(), warm, mem_mb_per_cpu, atom_count, self._assignments.load(tenant))

    def shortage(self, tenant: str, needs: Needs) -> Shortage | None:
        """Return what this node lacks for one more sandbox of the tenant, or None if it has room."""
        node = self.node()
        if node.state != "ready":
            return Shortage("it is being drained")
        return node.shortage(self._with_memory(needs), self._assignments.load(), self._assignments.load(tenant))

    async def create_sandbox(
        self, tenant: str, origin: Origin, needs: Needs, ttl_s: int, *, has_quota: bool
    ) -> LiveSandbox:
        """Start and record a sandbox, or raise NoRoom, OverQuota or CannotStart."""
        if self.shortage(tenant, needs):
            raise NoRoom
        sandbox_id = model.Id(self.settings.broker_id, self.node_id, str(uuid.uuid4())).text()
        name = Name("sandbox", tenant, sandbox_id)
        assignment = _SandboxAssignment(self, name, self._with_memory(needs), origin, ttl_s, has_quota=has_quota)
        self._assignments.take(assignment)
        # The assignment goes on even if the client leaves.
        return await asyncio.shield(assignment.started)

    def sandbox(self, sandbox_id: str) -> LiveSandbox | None:
        return self.live.get(sandbox_id)

    async def snippet(self, sandbox: Sandbox, language: str, code: str) -> Snippet:
        return await snippets.prepare(self.runner, sandbox, language, code)

    def service_port(self, tenant: str, service_id: str) -> tuple[Machine, int] | None:
        """Return the machine and the port of a service, if it runs here and has declared a port."""
        name = Name("service", tenant, service_id)
        for instance in self._service_instances():
            if instance.name == name and instance.machine and instance.port:
                return instance.machine, instance.port
        return None

    def note_shape(self, key: Key, needs: Needs) -> None:
        """Remember that the pool's machines of one kind suit such a sandbox, so that `vacancy` lists them."""
        self._shapes[key] = Shape(needs.isolation, needs.environment or needs.image or "", needs.cpus)
        if len(self._shapes) > MAX_KINDS:
            oldest = next(iter(self._shapes))
            del self._shapes[oldest]

    def _with_memory(self, needs: Needs) -> Needs:
        """Return a sandbox's needs with the memory that this node gives to its number of CPUs."""
        return replace(needs, mem_mb=capacity.sandbox_limits(self.settings, needs.cpus).mem_mb)

    def _service_instances(self) -> list[ServiceInstance]:
        return [assignment for assignment in self._assignments if isinstance(assignment, ServiceInstance)]


class _SandboxAssignment(Assignment):
    """One sandbox, from the request for it until it has ended. A sandbox has only one attempt."""

    def __init__(
        self, sandboxes: NodeSandboxes, name: Name, needs: Needs, origin: Origin, ttl_s: int, *, has_quota: bool
    ) -> None:
        super().__init__(name, attempt=1, needs=needs)
        # It gets the sandbox once that runs and is recorded, or else the reason why it could not.
        self.started: asyncio.Future[LiveSandbox] = asyncio.get_running_loop().create_future()
        self._sandboxes = sandboxes
        self._log = sandboxes.log
        self._origin = origin
        self._limits = replace(capacity.sandbox_limits(sandboxes.settings, needs.cpus), timeout_s=ttl_s)
        self._has_quota = has_quota
        self._live: LiveSandbox | None = None

    async def run(self) -> None:
        try:
            await self._start_and_supervise()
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
                del self._sandboxes.live[self.name.id]
                self._live.gone.set()

    async def recheck(self) -> None:
        if self._live:
            await self._live.recheck()

    def interrupt(self, why: str, grace_s: float = 0) -> None:
        super().interrupt(why)
        if self._live:
            self._live.end(model.Lost(why))

    async def _start_and_supervise(self) -> None:
        runner = self._sandboxes.runner
        isolation = self.needs.isolation
        setup = await runner.preparer.machine_setup(self.needs, self._limits, self._stop)
        self._sandboxes.note_shape((isolation, setup.spec), self.needs)
        async with runner.pool.machine(isolation, setup.spec, self._stop) as machine:
            writer = await self._record()
            self._live = LiveSandbox(machine, writer, setup.env, setup.cwd)
            self._sandboxes.live[self.name.id] = self._live
            self.started.set_result(self._live)
            if self._interruption:
                # It came while there was no sandbox to end yet.
                self.interrupt(self._interruption)
            await self._live.supervise(Origin(f"node:{self._sandboxes.node_id}", self._origin.trace))

    async def _record(self) -> Writer[Sandbox]:
        """Create the sandbox in the log, and return the writer of its further events."""
        node = self._sandboxes.node()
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
            await self._reserve_quota(fact)
        created = await self._log.sandboxes.create(self.name.tenant, self.name.id, self._origin, fact)
        return Writer(self._log.sandboxes, self.name.tenant, self.name.id, created)

    async def _reserve_quota(self, fact: model.Created) -> None:
        """Ask the scheduler for room within the tenant's quota. Only the scheduler knows all that the tenant runs."""
        sandbox = self._log.sandboxes.preview(self.name.tenant, self.name.id, self._origin, fact)
        question = Reserve(sandbox, await self._log.events.head())
        exceeded = await self._log.dispatch.ask(SCHEDULER, question, str, timeout_s=_RESERVATION_TIMEOUT_S)
        if exceeded is None:
            raise LogUnavailable("no scheduler answers, and it alone can check the tenant's quota")
        if exceeded:
            raise OverQuota(f"another sandbox would exceed the tenant's quota of {exceeded}")
