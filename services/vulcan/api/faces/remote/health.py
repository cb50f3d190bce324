"""Workers' health reports, which make them nodes."""

from datetime import UTC, datetime
from typing import Annotated, Any, Literal

from litestar import post
from msgspec import Meta

from vulcan.api.core import registrations
from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import wire
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS, WorkerName
from vulcan.api.http import inputs
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract


class HealthReport(wire.Camel):
    orchestrator_id: WorkerName
    status: Literal["healthy", "degraded", "unhealthy"]
    version: Annotated[str, Meta(max_length=128)] = ""
    uptime: Annotated[float, Meta(ge=0, le=10**9)] = 0
    components: dict[str, Any] = {}
    metrics: dict[str, Any] = {}


class Received(wire.Camel):
    success: bool
    timestamp: datetime


@post(
    "/api/internal/orchestrator/health",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Received}, HealthReport),
)
async def report_health(request: HttpRequest) -> Received:
    """Say how a worker is. Its tenant sees that in /v1/nodes."""
    now = datetime.now(UTC)
    report = await inputs.body(request, HealthReport)
    name = callers.node_id(report.orchestrator_id)
    callers.count(request, name, "health reports")
    await registrations.announce_remote_worker(
        context_of(request).log.nodes,
        identify(request).tenant,
        name,
        version=report.version,
        uptime_s=report.uptime,
        health={"status": report.status, "components": report.components, "metrics": report.metrics},
        now=now,
    )
    return Received(success=True, timestamp=now)


ROUTES = [report_health]
