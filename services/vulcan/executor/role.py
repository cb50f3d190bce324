"""The executor as a member of the cluster.

It announces its node, takes the scheduler's offers while it has room, answers questions about its work, and drains when
it is told to. It may run work only while its lease lasts. Once that has run out, the scheduler gives the work to
others, so the node fences itself: it stops its workloads and services without waiting to be told.
"""

import asyncio
from collections.abc import Awaitable, Iterable
from contextlib import AsyncExitStack, suppress

from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.executor import description
from vulcan.executor.attempts.assignments import Assignment, Assignments
from vulcan.executor.attempts.release_checks import ReleaseChecks
from vulcan.executor.attempts.sandboxes import NodeSandboxes
from vulcan.executor.attempts.services import ServiceInstance
from vulcan.executor.attempts.workloads import WorkloadAttempt
from vulcan.executor.heartbeat import Heartbeat
from vulcan.executor.startup import Engine
from vulcan.tasks import Tasks, all_of
from vulcan.telemetry import metrics
from vulcan_events.log import Log, dispatch
from vulcan_events.log.aggregates import Versioned
from vulcan_events.log.errors import LogUnavailable, persistently
from vulcan_events.node import IDLE, Needs, Node, WorkKind
from vulcan_events.workload import Workload

_SURVEYS_PER_LEASE = 3
# How long interrupted work gets to record its loss, when the node shuts down.
_REPORT_TIMEOUT_S = 4
_MIN_FENCE_INTERVAL_S = 0.2

_slots = metrics.gauge("vulcan_executor_slots", "This node's slots.", "kind", "state")


class Executor:
    def __init__(self, engine: Engine, log: Log, heartbeat: Heartbeat, node_id: str, url: str) -> None:
        """`url` is where clients reach this node's sandboxes and services, or "" if they cannot."""
        self._settings = engine.host.settings
        self._engine = engine
        self._runner = engine.runner
        self._log = log
        self._heartbeat = heartbeat
        self._node = description.new_node(self._settings, node_id, url)
        self._assignments = Assignments()
        self._release_checks = ReleaseChecks(log, self._runner)
        self._rechecks = Tasks()
        self._lapses_handled = 0
        self.sandboxes = NodeSandboxes(self._settings, log, self._runner, self._assignments, lambda: self._node)

    async def join(self, stack: AsyncExitStack) -> None:
        """Announce the node, and listen for the cluster's messages until `stack` is closed."""
        for kind in ("workload", "sandbox", "service"):
            self._export_slot_metrics(kind)
        await stack.enter_async_context(self._log.dispatch.listening(self._node.id, self._receive))
        await self._announce()
        self._warm_first_machines()

    async def run(self) -> None:
        """Do the node's periodic duties, until this is cancelled."""
        await all_of(self._keep_surveying(), self._keep_fencing(), self._engine.tend())

    async def check(self) -> str:
        """Return what keeps this node from working, or "" if nothing does."""
        return "" if self._node.backends else "no backend works here; `vulcan doctor` says what to install"

    async def drain(self) -> None:
        """Take no more work, let workloads finish within the grace period, and give the rest back."""
        why = "its node was shut down"
        tasks = self._assignments.tasks
        for assignment in self._assignments:
            assignment.shutdown_reason = why
        await self._stop_taking_work(why)
        self._interrupt(why, "sandbox")
        await tasks.wait(self._settings.shutdown_grace_s)
        self._interrupt(why, "workload", "service")
        await tasks.wait(_REPORT_TIMEOUT_S)
        await tasks.cancel()
        await self._rechecks.cancel()
        self._node = replace(self._node, state="stopped")
        await self._announce()

    def _receive(self, message: dispatch.Message) -> Awaitable[object] | None:
        """Act on a message at once, or return what will answer it."""
        match message:
            case dispatch.Offer():
                self._consider(message)
            case dispatch.Recheck(name):
                self._recheck(assignment for assignment in self._assignments if assignment.name == name)
            case dispatch.InputArrived(name):
                self._announce_input(name)
            case _:
                return self._answer(message)
        return None

    async def _answer(self, question: dispatch.Message) -> object:
        """Return the answer to a question, or True for an instruction that has been carried out."""
        match question:
            case dispatch.RollCall():
                return [assignment.key for assignment in self._assignments]
            case dispatch.Survey():
                return self.sandboxes.vacancy(question.tenant)
            case dispatch.Inspect():
                return await self._inspect(question)
            case dispatch.Check():
                return await self._release_checks.check(question)
            case dispatch.Drain():
                await self._stop_taking_work("its node is being drained")
            case dispatch.Announce() if self._surveyed() != self._heartbeat.announced:
                await self._announce()
        return True

    def _consider(self, offer: dispatch.Offer) -> None:
        """Take an offer if the node can. Otherwise ignore it: the scheduler repeats an offer that no claim follows."""
        work = offer.work
        self._fence_if_lapsed()
        if self._node.state != "ready" or self._heartbeat.lease_left_s() <= 0:
            return
        if not self._has_room_for(work.tenant, work.needs):
            return
        assignment: Assignment
        if isinstance(work, Workload):
            offered = Versioned(work, offer.sequence)
            assignment = WorkloadAttempt(self._log, self._runner, self._node.id, offered, offer.submitted)
        else:
            assignment = ServiceInstance(self._log, self._runner, self._node.id, Versioned(work, offer.sequence))
        self._assignments.take(assignment)

    def _has_room_for(self, tenant: str, needs: Needs) -> bool:
        if not self._node.meets(needs):
            return False
        return self._node.has_room(needs, self._assignments.load(), self._assignments.load(tenant))

    async def _inspect(self, asked: dispatch.Inspect) -> dict[str, dispatch.Vitals]:
        """Return the vitals of those of the named services that run here, by id."""
        names = {dispatch.Name("service", asked.tenant, service_id) for service_id in asked.ids}
        instances = [each for each in self._assignments if isinstance(each, ServiceInstance) and each.name in names]
        found = await asyncio.gather(*(instance.vitals() for instance in instances))
        return {instance.name.id: vitals for instance, vitals in zip(instances, found, strict=True) if vitals}

    def _recheck(self, assignments: Iterable[Assignment]) -> None:
        for assignment in assignments:
            self._rechecks.spawn(assignment.recheck())

    def _announce_input(self, name: dispatch.Name) -> None:
        for assignment in self._assignments:
            if isinstance(assignment, WorkloadAttempt) and assignment.name == name:
                assignment.input_arrived.set()

    def _interrupt(self, why: str, *kinds: WorkKind, grace_s: float = 0) -> None:
        for assignment in self._assignments:
            if assignment.needs.kind in kinds:
                assignment.interrupt(why, grace_s)

    async def _stop_taking_work(self, why: str) -> None:
        """Announce that the node is draining. Its services would never finish, so they move to other nodes."""
        self._node = replace(self._node, state="draining")
        await self._announce()
        self._interrupt(why, "service", grace_s=self._settings.shutdown_grace_s)

    def _export_slot_metrics(self, kind: WorkKind) -> None:
        _slots.labels(kind, "total").set(self._node.capacity(kind).running)
        _slots.labels(kind, "busy").set_function(lambda: self._assignments.load().get(kind, IDLE).running)

    def _warm_first_machines(self) -> None:
        router = Router(self._settings)
        for runtime in catalog.all_runtimes():
            if runtime.warm_at_start:
                with suppress(Unroutable):
                    isolation = router.resolve(Needs(AUTO, runtime.name), [self._node])
                    self._runner.warm(isolation, runtime.name)

    def _surveyed(self) -> Node:
        return description.surveyed(self._node, self._engine.host, self._engine.registry, self._runner.sealing)

    async def _announce(self) -> None:
        self._node = self._surveyed()
        await self._heartbeat.announce(self._node)

    async def _keep_surveying(self) -> None:
        """Keep telling the heartbeat what this node offers, which also shows it that the event loop is alive."""
        while True:
            await asyncio.sleep(self._settings.lease_s / _SURVEYS_PER_LEASE)
            await self._until_log_answers()
            self._node = self._surveyed()
            self._heartbeat.describe(self._node)

    async def _until_log_answers(self) -> None:
        """Wait until the log answers on the main connection, and pause the heartbeat meanwhile.

        The heartbeat has a connection of its own. It must not renew the lease of a node that cannot report on its work.
        """
        try:
            await self._log.events.head()
        except LogUnavailable:
            self._heartbeat.pause()
            await persistently(self._log.events.head)

    async def _keep_fencing(self) -> None:
        while True:
            await asyncio.sleep(max(_MIN_FENCE_INTERVAL_S, self._heartbeat.lease_left_s()))
            self._fence_if_lapsed()

    def _fence_if_lapsed(self) -> None:
        """Stop the workloads and services if the node was paused or cut off past its lease, since others may have them.

        No other node can have a sandbox, so that stays until the log says that it was given up.
        """
        lapses = self._heartbeat.lapses
        is_back_from_lapse = lapses > self._lapses_handled
        if is_back_from_lapse or self._heartbeat.lease_left_s() <= 0:
            self._interrupt("its node lost its lease", "workload", "service")
        if is_back_from_lapse:
            self._lapses_handled = lapses
            self._recheck(self._assignments)
