"""/health: whether services can be deployed and kept running."""

import resource
from pathlib import Path
from typing import Literal

from litestar import Response, get

from vulcan.api.core.context import context_of
from vulcan.api.core.services import health
from vulcan.api.faces.services.responses import Stamped
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract

ComponentState = Literal["ok", "down"]


class ServiceHealth(Stamped, omit_defaults=True):
    status: Literal["healthy", "unhealthy"]
    components: dict[str, ComponentState]
    metrics: dict[str, int | None] | None = None
    error: str | None = None


@get("/health", access=Access.PUBLIC, contract=Contract({200: ServiceHealth, 503: ServiceHealth}))
async def service_health(request: HttpRequest) -> Response[ServiceHealth]:
    """Ask the log, the views, the scheduler and the executors whether they work."""
    found = await health.examine(context_of(request))
    components: dict[str, ComponentState] = {
        "event_store": _state(found.event_count),
        "registry": _state(found.services_by_status),
        "deployer": _state(found.vacancies),
        "gateway": "ok",
    }
    if found.event_count is None:
        return _unhealthy(components, "Event store unavailable")
    if found.services_by_status is None:
        return _unhealthy(components, "Service registry unavailable")
    if found.vacancies is None:
        return _unhealthy(components, "No scheduler or no executor is available")
    metrics = {
        "total_events": found.event_count,
        "total_services": sum(found.services_by_status.values()),
        "active_services": found.services_by_status["running"],
        # Only Elixir services have atoms.
        "atom_count": sum(vacancy.atom_count for vacancy in found.vacancies) or None,
        "memory_used_mb": _resident_mb(),
    }
    return Response(ServiceHealth("healthy", components, metrics))


def _state(finding: object) -> ComponentState:
    return "down" if finding is None else "ok"


def _unhealthy(components: dict[str, ComponentState], error: str) -> Response[ServiceHealth]:
    return Response(ServiceHealth("unhealthy", components, error=error), status_code=503, headers={"Retry-After": "1"})


def _resident_mb() -> int:
    _, resident_pages, *_ = Path("/proc/self/statm").read_text().split()
    return (int(resident_pages) * resource.getpagesize()) >> 20


ROUTES = [service_health]
