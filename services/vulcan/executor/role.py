"""The executor as a node: it announces itself, takes offers while it has room, answers questions, and drains."""

import asyncio
import logging
import os
import socket
from collections import Counter
from collections.abc import AsyncIterator, Awaitable
from contextlib import AsyncExitStack, aclosing, asynccontextmanager, suppress
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path

from msgspec.structs import replace

from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.executor.attempts.assignments import Assignment, Assignments
from vulcan.executor.attempts.runner import Runner
from vulcan.executor.attempts.sandboxes import NodeSandboxes
from vulcan.executor.attempts.services import Instance
from vulcan.executor.attempts.workloads import WorkloadAttempt
from vulcan.executor.backends.registry import Registry, open_registry
from vulcan.executor.heartbeat import Heartbeat
from vulcan.executor.node.host import Host, open_host
from vulcan.machine.link import MachineLost
from vulcan.server.settings import BadSetting, Settings
from vulcan.tasks import Tasks, all_of
from vulcan.telemetry import metrics
from vulcan_events.log import Log, dispatch
from vulcan_events.log.errors import BlobMissing, LogUnavailable, persistently
from vulcan_events.log.events import Versioned
from vulcan_events.node import IDLE, Needs, Node, Shares, WorkKind
from vulcan_events.workload import Result, Workload

_SURVEYS_PER_LEASE = 3
_REPORT_TIMEOUT_S = 4
_FENCE_CHECK_S = 0.2
_WARM_AT_START = ("python", "node")
_CHECKS_AT_ONCE, _CHECKS_OF_A_TENANT = 6, 4

logger = logging.getLogger(__name__)
_slots = metrics.gauge("vulcan_executor_slots", "This node's slots.", "kind", "state")


def _shares(settings: Settings) -> Shares:
    long_lived_mb = settings.node_mem_mb * settings.long_lived_mem_percent // 100
    if settings.long_lived_mem_percent < 100:
        long_lived_mb = min(long_lived_mb, max(0, settings.node_mem_mb - settings.default_mem_mb))
    return Shares(
        long_lived_mem_mb=long_lived_mb,
        tenant_mem_mb=settings.node_mem_mb * settings.tenant_long_lived_mem_percent // 100,
        tenant_sandboxes=settings.sandbox_slots.tenant,
        tenant_sandbox_cpus=settings.sandbox_cpus.tenant,
        tenant_services=settings.service_slots.tenant,
    )


class Executor:
    def __init__(
        self, host: Host, registry: Registry, runner: Runner, log: Log, heartbeat: Heartbeat, node_id: str, url: str
    ) -> None:
        """Without a `url`, no client could reach a sandbox here."""
        self._settings = settings = host.settings
        self._host = host
        self._registry = registry
        self._runner = runner
        self._log = log
        self._assignments = Assignments()
        self._rechecks = Tasks()
        # The releases that are being compiled, by tenant.
        self._checking: Counter[str] = Counter()
        self._heartbeat = heartbeat
        self._lapses_handled = 0
        self.sandboxes = NodeSandboxes(settings, log, runner, self._assignments, lambda: self._node)
        now = datetime.now(UTC)
        self._node = Node(
            id=node_id,
            hostname=socket.gethostname(),
            version=metadata.version("vulcan-engine"),
            state="ready",
            slots=settings.max_concurrency,
            cpus=settings.node_cpus or max(settings.max_concurrency, os.cpu_count() or 1),
            mem_mb=settings.node_mem_mb,
            backends=(),
            registries=tuple(settings.allowed_registries()),
            started_at=now,
            expires_at=now,
            lease_s=settings.lease_s,
            url=url,
            hardware_sku=settings.hardware_sku,
            sandbox_slots=settings.sandbox_slots.node if url else 0,
            sandbox_cpus=settings.sandbox_cpus.node,
            service_slots=settings.service_slots.node,
            shares=_shares(settings),
        )

    async def join(self, stack: AsyncExitStack) -> None:
        for kind in ("workload", "sandbox", "service"):
            self._measure(kind)
        await stack.enter_async_context(self._log.dispatch.listening(self._node.id, self._receive))
        await self._announce()
        for runtime in _WARM_AT_START:
            with suppress(Unroutable):
                self._runner.warm(Router(self._settings).resolve(Needs(AUTO, runtime), [self._node]), runtime)

    async def run(self) -> None:
        await all_of(self._keep_surveying(), self._fence(), self._runner.pool.review())

    async def check(self) -> str:
        """What keeps this node from working, if anything."""
        return "" if self._node.backends else "no backend works here; `vulcan doctor` says what to install"

    async def drain(self) -> None:
        """Take no more work, let workloads finish within the grace, and give the rest back."""
        why, grace_s, tasks = "its node was shut down", self._settings.shutdown_grace_s, self._assignments.tasks
        await self._stop_taking_work(why, grace_s)
        self._interrupt(why, "sandbox")
        await tasks.wait(grace_s)
        self._interrupt(why, "workload", "service")
        await tasks.wait(_REPORT_TIMEOUT_S)
        await tasks.cancel()
        await self._rechecks.cancel()
        self._node = replace(self._node, state="stopped")
        await self._announce()

    def _receive(self, message: dispatch.Message) -> Awaitable[object] | None:
        match message:
            case dispatch.Offer():
                self._consider(message)
            case dispatch.Recheck(name):
                self._recheck([each for each in self._assignments if each.held.name == name])
            case _:
                return self._answer(message)
        return None

    async def _answer(self, question: dispatch.Message) -> object:
        match question:
            case dispatch.RollCall():
                return [each.held for each in self._assignments]
            case dispatch.Survey():
                return self.sandboxes.vacancy(question.tenant)
            case dispatch.Inspect():
                return await self._inspect(question)
            case dispatch.Check():
                return await self._check_release(question)
            case dispatch.Drain():
                await self._stop_taking_work("its node is being drained", self._settings.shutdown_grace_s)
            case dispatch.Announce() if self._surveyed() != self._heartbeat.announced:
                await self._announce()
        return True

    def _consider(self, offer: dispatch.Offer) -> None:
        work, node = offer.work, self._node
        load, of_tenant = self._assignments.load(), self._assignments.load(work.tenant)
        fits = node.meets(work.needs) and node.has_room(work.needs, load, of_tenant)
        self._stop_if_lapsed()
        if node.state != "ready" or self._heartbeat.lease_left_s() <= 0 or not fits:
            return
        here = self._log, self._runner, node.id
        if isinstance(work, Workload):
            self._assignments.take(WorkloadAttempt(*here, Versioned(work, offer.sequence), offer.submitted))
        else:
            self._assignments.take(Instance(*here, Versioned(work, offer.sequence)))

    def _recheck(self, assignments: list[Assignment]) -> None:
        for each in assignments:
            self._rechecks.spawn(each.recheck())

    def _interrupt(self, why: str, *kinds: WorkKind, grace_s: float = 0) -> None:
        for each in self._assignments:
            if each.needs.kind in kinds:
                each.interrupt(why, grace_s)

    async def _stop_taking_work(self, why: str, grace_s: float) -> None:
        """A service would never finish, so it moves."""
        self._node = replace(self._node, state="draining")
        await self._announce()
        self._interrupt(why, "service", grace_s=grace_s)

    async def _inspect(self, asked: dispatch.Inspect) -> dict[str, dispatch.Vitals]:
        names = {dispatch.Name("service", asked.tenant, each) for each in asked.ids}
        instances = [each for each in self._assignments if isinstance(each, Instance) and each.held.name in names]
        found = await asyncio.gather(*(each.vitals() for each in instances))
        return {each.held.name.id: vitals for each, vitals in zip(instances, found, strict=True) if vitals}

    async def _check_release(self, asked: dispatch.Check) -> Result | None:
        if self._checking.total() >= _CHECKS_AT_ONCE or self._checking[asked.tenant] >= _CHECKS_OF_A_TENANT:
            return None
        self._checking[asked.tenant] += 1
        try:
            program = await self._log.program(asked.release)
            return await self._runner.check(asked.tenant, asked.release.needs, program, asked.release.limits)
        except (BlobMissing, LogUnavailable, MachineLost):
            return None
        finally:
            self._checking -= Counter([asked.tenant])

    def _measure(self, kind: WorkKind) -> None:
        _slots.labels(kind, "total").set(self._node.capacity(kind).running)
        _slots.labels(kind, "busy").set_function(lambda: self._assignments.load().get(kind, IDLE).running)

    def _surveyed(self) -> Node:
        environments = self._host.environments
        return replace(
            self._node,
            backends=tuple(backend.capabilities for backend in self._registry.offered.values()),
            environments=tuple(each.name for each in environments.all() if not environments.problem(each)),
            images=tuple(each.reference for each in self._host.images.all()),
            key_ids=self._key_ids(),
        )

    def _key_ids(self) -> tuple[str, ...]:
        try:
            return self._runner.sealing.ids()
        except BadSetting as error:
            logger.warning("cannot open secrets", extra={"error": str(error)})
            return ()

    async def _keep_surveying(self) -> None:
        """Tell the heartbeat what this node offers now, which also shows it that the event loop is alive."""
        while True:
            await asyncio.sleep(self._settings.lease_s / _SURVEYS_PER_LEASE)
            await self._until_log_answers()
            self._node = self._surveyed()
            self._heartbeat.describe(self._node)

    async def _until_log_answers(self) -> None:
        """The heartbeat has its own connection. It must not keep the lease of a node that cannot report on this one."""
        try:
            await self._log.events.head()
        except LogUnavailable:
            self._heartbeat.pause()
            await persistently(self._log.events.head)

    async def _fence(self) -> None:
        while True:
            await asyncio.sleep(max(_FENCE_CHECK_S, self._heartbeat.lease_left_s()))
            self._stop_if_lapsed()

    def _stop_if_lapsed(self) -> None:
        """A node that was paused or cut off past its lease must assume that others have its work.

        Nobody else can have a sandbox, so that stays until the log says that it was given up.
        """
        lapses = self._heartbeat.lapses
        has_lease_again = lapses > self._lapses_handled
        if has_lease_again or self._heartbeat.lease_left_s() <= 0:
            self._interrupt("its node lost its lease", "workload", "service")
        if has_lease_again:
            self._lapses_handled = lapses
            self._recheck(list(self._assignments))

    async def _announce(self) -> None:
        self._node = self._surveyed()
        await self._heartbeat.announce(self._node)


@asynccontextmanager
async def open_runner(settings: Settings, directory: Path) -> AsyncIterator[tuple[Host, Registry, Runner]]:
    """All that it takes to run programs on this machine. It needs no log."""
    async with open_host(settings, directory) as host, open_registry(host) as registry:
        for isolation, why in registry.unavailable.items():
            logger.info("backend unavailable", extra={"isolation": isolation, "cause": why})
        if not host.cgroups:
            logger.warning("limits use rlimits and a watchdog", extra={"cause": host.why_no_cgroups})
        async with aclosing(Runner(host, registry.backends)) as runner:
            yield host, registry, runner
