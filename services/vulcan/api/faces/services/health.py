"""/health: whether services can be deployed and kept running."""

import asyncio
import resource
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from litestar import Response, get

from vulcan.api.core.context import Context, context_of
from vulcan.api.faces.services.responses import Stamped
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan_events.log.dispatch import SCHEDULER, RollCall, Survey, Vacancy
from vulcan_events.log.errors import LogUnavailable
from vulcan_projections.database import ViewsUnavailable

_PROBLEMS = {
    "event_store": "Event store unavailable",
    "registry": "Service registry unavailable",
    "deployer": "No scheduler or no executor is available",
}
_STATUSES = ("running", "deployed", "restarting", "terminating", "stopped", "crashed")
# A scheduler that has just started needs a moment to lead.
_SCHEDULER_TRIES = 5


class ServiceHealth(Stamped, omit_defaults=True):
    status: Literal["healthy", "unhealthy"]
    components: dict[str, Literal["ok", "down"]]
    metrics: dict[str, int | None] | None = None
    error: str | None = None


async def _event_store(context: Context) -> dict[str, int | None] | None:
    with suppress(LogUnavailable):
        return {"total_events": await context.log.events.head()}
    return None


async def _registry(context: Context) -> dict[str, int | None] | None:
    with suppress(ViewsUnavailable):
        with suppress(LogUnavailable):
            await context.views.current()
        counts = [await context.views.services.count(status) for status in _STATUSES]
        return {"total_services": sum(counts), "active_services": counts[0]}
    return None


async def _deployer(context: Context) -> dict[str, int | None] | None:
    now, ask = datetime.now(UTC), context.log.dispatch.ask
    nodes = [node.id for node in context.log.nodes.executors.values() if node.backends and node.takes_work(now)]
    vacancies = [each for each in await asyncio.gather(*(ask(node, Survey(), Vacancy) for node in nodes)) if each]
    for _ in range(_SCHEDULER_TRIES if vacancies else 0):
        if await ask(SCHEDULER, RollCall(), bool, timeout_s=0.5):
            return {"atom_count": sum(each.atom_count for each in vacancies) or None}
        await asyncio.sleep(0.1)
    return None


@get("/health", access=Access.PUBLIC, contract=Contract({200: ServiceHealth, 503: ServiceHealth}))
async def service_health(request: HttpRequest) -> Response[ServiceHealth]:
    """Asks the log, the views, the scheduler and the executors."""
    context = context_of(request)
    found = dict(
        zip(_PROBLEMS, await asyncio.gather(_event_store(context), _registry(context), _deployer(context)), strict=True)
    )
    components: dict[str, Literal["ok", "down"]] = {name: "ok" if each else "down" for name, each in found.items()}
    components["gateway"] = "ok"
    if down := [name for name, each in found.items() if not each]:
        unhealthy = ServiceHealth("unhealthy", components, error=_PROBLEMS[down[0]])
        return Response(unhealthy, status_code=503, headers={"Retry-After": "1"})
    resident_mb = int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() >> 20
    metrics = {name: value for each in found.values() for name, value in (each or {}).items()}
    return Response(ServiceHealth("healthy", components, metrics | {"memory_used_mb": resident_mb}))


ROUTES = [service_health]
