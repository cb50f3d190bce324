"""The executor as a node: it announces itself, takes offers while it has room, and drains."""

import asyncio
import logging
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from datetime import UTC, datetime, timedelta
from importlib import metadata

from msgspec.structs import replace

from vulcan.executor.attempt import Attempt
from vulcan.executor.host import open_host
from vulcan.executor.pool import Pool
from vulcan.executor.registry import Registry, open_registry
from vulcan.executor.runner import Runner
from vulcan.settings import Settings
from vulcan.tasks import Tasks, all_of
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Held, Offer
from vulcan_events.log.errors import LogUnavailable
from vulcan_events.node import Node

_HEARTBEATS_PER_LEASE = 3
_REPORT_TIMEOUT_S = 4
_WARM_AT_START = (("jail", "python"), ("isolate", "node"))

logger = logging.getLogger(__name__)


class Executor:
    def __init__(self, settings: Settings, log: Log, node_id: str, registry: Registry, pool: Pool) -> None:
        self._settings = settings
        self._log = log
        self._pool = pool
        self._runner = Runner(pool, settings)
        self._attempts: dict[Held, Attempt] = {}
        self._tasks = Tasks()
        self._rechecks = Tasks()
        now = datetime.now(UTC)
        self._node = Node(
            id=node_id,
            hostname=socket.gethostname(),
            version=metadata.version("vulcan-engine"),
            state="ready",
            slots=settings.max_concurrency,
            backends=tuple(backend.capabilities for backend in registry.backends.values()),
            started_at=now,
            expires_at=now,
        )

    async def join(self) -> None:
        for isolation, runtime in _WARM_AT_START:
            if self._node.offers(isolation, runtime):
                self._runner.warm(isolation, runtime)
        await self._log.dispatch.listen(self._node.id, self)
        await self._announce()

    async def run(self) -> None:
        await all_of(self._keep_lease(), self._pool.review())

    async def drain(self) -> None:
        """Take no more work, let what runs finish within the grace, and give the rest back."""
        self._node = replace(self._node, state="draining")
        await self._announce()
        await self._tasks.wait(self._settings.shutdown_grace_s)
        for attempt in self._attempts.values():
            attempt.interrupt("its node was shut down")
        await self._tasks.wait(_REPORT_TIMEOUT_S)
        await self._tasks.cancel()
        await self._rechecks.cancel()
        self._node = replace(self._node, state="stopped")
        await self._announce()

    def consider(self, offer: Offer) -> None:
        busy = sum(attempt.occupies_slot for attempt in self._attempts.values())
        fits = self._node.offers(offer.workload.isolation, offer.workload.runtime)
        if self._node.state != "ready" or busy >= self._node.slots or not fits:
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

    async def _keep_lease(self) -> None:
        while True:
            await asyncio.sleep(self._settings.lease_s / _HEARTBEATS_PER_LEASE)
            await self._announce()

    async def _announce(self) -> None:
        expires_at = datetime.now(UTC) + timedelta(seconds=self._settings.lease_s)
        with suppress(LogUnavailable):
            await self._log.nodes.announce(replace(self._node, expires_at=expires_at))


@asynccontextmanager
async def open_executor(settings: Settings, log: Log, node_id: str) -> AsyncIterator[Executor]:
    async with open_host(settings, settings.data_path) as host, open_registry(host) as registry:
        for isolation, why in registry.unavailable.items():
            logger.warning("backend unavailable", extra={"isolation": isolation, "cause": why})
        if not host.cgroups:
            logger.warning("limits use rlimits and a watchdog", extra={"cause": host.why_no_cgroups})
        pool = Pool(registry.backends, settings.pool_mb)
        try:
            executor = Executor(settings, log, node_id, registry, pool)
            await executor.join()
            yield executor
        finally:
            await pool.close()
