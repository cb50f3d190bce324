"""From an order for a service to a release, which is one version of its program that is known to compile.

The API asks an executor directly to compile it. As a workload, the build would wait in the queue, and would show among
the tenant's own workloads.
"""

import asyncio
import random
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from datetime import UTC, datetime

from msgspec import Struct

from vulcan.api.core.admission import Admission
from vulcan.api.http import buffers
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.diagnostics import diagnose
from vulcan.server.settings import Settings
from vulcan.tasks import first_of
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Check
from vulcan_events.node import Needs
from vulcan_events.program import Limits, Program, Sealed
from vulcan_events.service import Release
from vulcan_events.workload import Result

# While every executor is too busy to compile, a request goes on asking for this long.
_BUSY_PATIENCE_S = 30
_BUSY_PAUSE_S = 0.1
_LIVENESS_CHECK_S = 0.5


class ServiceOrder(Struct, frozen=True, kw_only=True):
    """A validated request for a service's program and settings."""

    needs: Needs
    program: Program
    limits: Limits
    sealed: Sealed | None
    port: int | None


class Releases:
    def __init__(self, settings: Settings, log: Log, admission: Admission) -> None:
        self._settings = settings
        self._log = log
        self._admission = admission

    async def store(self, tenant: str, order: ServiceOrder) -> Release:
        """Route an order and store its program. The release that this returns must go through `compiled` next."""
        isolation = await self._admission.route(tenant, order.needs, order.limits, order.sealed)
        await buffers.give_way()
        stored = await self._log.store_program(tenant, order.program)
        return Release(
            runtime=order.needs.runtime,
            isolation=isolation,
            limits=order.limits,
            environment=order.needs.environment,
            image=order.needs.image,
            port=order.port,
            secrets=order.sealed,
            **stored,
        )

    @asynccontextmanager
    async def compiled(self, tenant: str, release: Release) -> AsyncIterator[None]:
        """Compile a release, for the caller to record it inside. If either is refused, delete its stored program."""
        async with self._log.blobs.discarding_if_refused() as blobs:
            if release.program_blob:
                blobs.append(release.program_blob)
            _require_success(await self._compile(tenant, release))
            yield

    async def _compile(self, tenant: str, release: Release) -> Result:
        deadline = time.monotonic() + _BUSY_PATIENCE_S
        timeout_s = self._settings.build_timeout_s + _BUSY_PATIENCE_S
        if release.image:
            timeout_s += self._settings.pull_timeout_s
        while time.monotonic() < deadline:
            now = datetime.now(UTC)
            executors = self._log.nodes.executors.values()
            able = [node for node in executors if node.takes_work(now) and node.meets(release.needs)]
            if not able:
                break
            node_id = random.choice(able).id
            asking = self._log.dispatch.ask(node_id, Check(tenant, release), Result, timeout_s)
            answer = await first_of(asking, self._until_dead(node_id))
            if isinstance(answer, Result):
                return answer
            await asyncio.sleep(_BUSY_PAUSE_S)
        raise ApiError(503, "no node is free to compile the service")

    async def _until_dead(self, node_id: str) -> None:
        executors = self._log.nodes.executors
        # A lease runs out without any event that could be waited for.
        while node_id in executors and executors[node_id].is_alive(datetime.now(UTC)):  # noqa: ASYNC110
            await asyncio.sleep(_LIVENESS_CHECK_S)


def _require_success(result: Result) -> None:
    if result.reason == "compile":
        found = diagnose(result.error)
        printed = result.error.removeprefix("compilation failed: ")
        raise ApiError(400, "Service code compilation failed", details=found.summary, line=found.line, output=printed)
    if result.reason:
        raise BadRequest(result.error)
