"""Workers' health reports, which make them nodes."""

from datetime import UTC, datetime, timedelta

import msgspec
from litestar import post

from vulcan.api.core import registrations
from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import wire
from vulcan.api.faces.remote import callers
from vulcan.api.faces.remote.callers import FOR_WORKERS
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import identify
from vulcan.api.http.identity.caller import tenant_named
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan_events.node import Node

_LEASE = timedelta(minutes=2)
_REPORT_BYTES = 8 << 10


class Received(wire.Camel):
    success: bool
    timestamp: datetime


@post(
    "/api/internal/orchestrator/health",
    status_code=200,
    **FOR_WORKERS,
    contract=Contract({200: Received}, wire.HealthReport),
)
async def report_health(request: HttpRequest) -> Received:
    """Say how a worker is. Its tenant sees that in /v1/nodes."""
    nodes, tenant, now = context_of(request).log.nodes, identify(request).tenant, datetime.now(UTC)
    report = await inputs.body(request, wire.HealthReport)
    name = callers.node_id(report.orchestrator_id)
    callers.count(request, name, "health reports")
    health = {"status": report.status, "components": report.components, "metrics": report.metrics}
    if len(msgspec.json.encode(health)) > _REPORT_BYTES:
        raise ApiError(413, f"components and metrics exceed {_REPORT_BYTES} bytes")
    # Two tenants may give their workers the same name.
    node_id = tenant_named(f"{name}@{tenant}")
    if node_id not in nodes.known:
        await registrations.make_room(nodes, tenant, "remote_worker")
    node = Node(
        id=node_id,
        hostname=name,
        version=report.version,
        state="ready",
        slots=0,
        cpus=0,
        mem_mb=0,
        backends=(),
        started_at=now - timedelta(seconds=report.uptime),
        expires_at=now + _LEASE,
        lease_s=_LEASE.total_seconds(),
        role="remote_worker",
        tenant=tenant,
        health=health,
    )
    await nodes.announce(node)
    await nodes.refresh()
    return Received(True, now)


ROUTES = [report_health]
