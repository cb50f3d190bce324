"""The executor as a node: it announces itself, takes offers while it has room, and drains."""

import asyncio
import logging
import os
import socket
import time
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from importlib import metadata
from pathlib import Path

from msgspec.structs import replace

from vulcan import metrics
from vulcan.executor.attempt import Attempt
from vulcan.executor.host import Host, open_host
from vulcan.executor.registry import Registry, open_registry
from vulcan.executor.runner import Runner
from vulcan.routing import AUTO, Router, Unroutable
from vulcan.settings import BadSetting, Settings
from vulcan.tasks import Tasks, all_of
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Held, Offer
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.node import Needs, Node

_HEARTBEATS_PER_LEASE = 3
_REPORT_TIMEOUT_S = 4
_FENCE_CHECK_S = 0.2
_WARM_AT_START = ("python", "node")

logger = logging.getLogger(__name__)
_slots = metrics.gauge("vulcan_executor_slots", "This node's slots.", "state")


def _clock() -> float:
    """It goes on while the host is suspended."""
    return time.clock_gettime(time.CLOCK_BOOTTIME)


class Executor:
    def __init__(self, host: Host, registry: Registry, runner: Runner, log: Log, node_id: str) -> None:
        self._settings = settings = host.settings
        self._host = host
        self._registry = registry
        self._runner = runner
        self._log = log
        self._attempts: dict[Held, Attempt] = {}
        self._tasks = Tasks()
        self._rechecks = Tasks()
        self._renewed_at = _clock()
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
        )

    async def join(self) -> None:
        _slots.labels("total").set(self._node.slots)
        _slots.labels("busy").set_function(lambda: len(self._attempts))
        await self._log.dispatch.listen(self._node.id, self)
        await self._announce()
        for runtime in _WARM_AT_START:
            with suppress(Unroutable):
                self._runner.warm(Router(self._settings).resolve(Needs(AUTO, runtime), [self._node]), runtime)

    async def run(self) -> None:
        await all_of(self._keep_lease(), self._fence(), self._runner.pool.review())

    async def stop_taking_work(self) -> None:
        self._node = replace(self._node, state="draining")
        await self._announce()

    async def check(self) -> str:
        """What keeps this node from working, if anything."""
        return "" if self._node.backends else "no backend works here; `vulcan doctor` says what to install"

    async def drain(self) -> None:
        """Take no more work, let what runs finish within the grace, and give the rest back."""
        await self.stop_taking_work()
        await self._tasks.wait(self._settings.shutdown_grace_s)
        for attempt in self._attempts.values():
            attempt.interrupt("its node was shut down")
        await self._tasks.wait(_REPORT_TIMEOUT_S)
        await self._tasks.cancel()
        await self._rechecks.cancel()
        self._node = replace(self._node, state="stopped")
        await self._announce()

    def consider(self, offer: Offer) -> None:
        running = [attempt.needs for attempt in self._attempts.values() if attempt.occupies_slot]
        fits = self._node.meets(offer.workload.needs) and self._node.has_room(offer.workload.needs, running)
        if self._node.state != "ready" or self._lease_left_s() <= 0 or not fits:
            return
        attempt = Attempt(self._log, self._runner, self._node.id, offer)
        # Held from before the claim until after the report, so that a roll call never misses it.
        if self._attempts.setdefault(attempt.held, attempt) is attempt:
            self._tasks.spawn(attempt.run()).add_done_callback(lambda _: self._attempts.pop(attempt.held))

    def recheck(self, tenant: str, workload_id: str) -> None:
        for held, attempt in self._attempts.items():
            if (held.tenant, held.id) == (tenant, workload_id):
                self._rechecks.spawn(attempt.recheck())

    def held(self) -> list[Held]:
        return list(self._attempts)

    async def announce_changes(self) -> None:
        if self._surveyed() != self._node:
            await self._announce()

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

    async def _keep_lease(self) -> None:
        while True:
            due_s = self._lease_left_s() - self._settings.lease_s * (1 - 1 / _HEARTBEATS_PER_LEASE)
            await asyncio.sleep(max(_FENCE_CHECK_S, due_s))
            await self._announce()

    async def _fence(self) -> None:
        """A node that was paused or cut off past its lease must assume that others have its work."""
        while True:
            await asyncio.sleep(max(_FENCE_CHECK_S, self._lease_left_s()))
            self._stop_if_lapsed()

    def _stop_if_lapsed(self) -> None:
        for attempt in self._attempts.values() if self._lease_left_s() <= 0 else ():
            attempt.interrupt("its node lost its lease")

    def _lease_left_s(self) -> float:
        return self._renewed_at + self._settings.lease_s - _clock()

    async def _announce(self) -> None:
        asked_at = _clock()
        self._node = self._surveyed()
        expires_at = datetime.now(UTC) + timedelta(seconds=self._settings.lease_s)
        with suppress(LogUnavailable):
            await self._log.nodes.announce(replace(self._node, expires_at=expires_at))
            self._stop_if_lapsed()
            self._renewed_at = asked_at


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
