"""What the cluster offers and has done."""

from datetime import UTC, datetime
from typing import Any, Literal

from litestar import get
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.catalog.routing import RUNTIMES
from vulcan_events import node as model
from vulcan_projections.activity import Step
from vulcan_projections.stats import Stats

_STEPS, _MAX_STEP_MINUTES = 60, 1440
_STEP = Parameter("step_minutes", int, "The length of a step: 1 by default, and at most 1,440.")


class StatsHistory(Struct):
    steps: list[Step]


class Identity(Struct):
    tenant: str
    user: str
    scopes: list[str]
    authenticated: bool


class Capabilities(Struct):
    name: str
    supported_runtimes: list[str]
    supported_isolations: list[str]
    max_concurrency: int
    details: dict[str, str]


class Backend(Struct):
    name: str
    capabilities: Capabilities


class Node(Struct, kw_only=True):
    id: str
    role: str
    hostname: str
    version: str
    status: Literal["ready", "draining", "stopped", "lost"]
    max_concurrency: int
    cpus: int
    mem_mb: int
    url: str
    hardware_sku: str
    max_live_sandboxes: int
    max_live_services: int
    backends: list[Backend]
    environments: tuple[str, ...]
    images: tuple[str, ...]
    registries: tuple[str, ...]
    started_at: datetime
    lease_expires_at: datetime
    # A remote worker's latest report.
    health: dict[str, Any] | None


class Nodes(Struct):
    nodes: list[Node]


def _backends(nodes: list[model.Node]) -> list[Backend]:
    """One entry for each isolation, over all of these nodes."""
    merged: dict[str, Capabilities] = {}
    for node in nodes:
        for each in node.backends:
            shown = merged.setdefault(each.isolation, Capabilities(each.name, [], [each.isolation], 0, each.details))
            shown.supported_runtimes = list(
                dict.fromkeys((*shown.supported_runtimes, *(name for name in each.runtimes if name in RUNTIMES)))
            )
            shown.max_concurrency += node.slots
    return [Backend(name, merged[name]) for name in sorted(merged)]


async def _nodes(request: HttpRequest) -> list[model.Node]:
    """Return the nodes that serve the caller's tenant."""
    log = context_of(request).log
    await log.current_nodes()
    return sorted(log.nodes.serving(identify(request).tenant), key=lambda node: node.id)


@get("/v1/backends", access=Access.USER, contract=Contract({200: list[Backend]}))
async def list_backends(request: HttpRequest) -> list[Backend]:
    """The backends that live nodes offer."""
    now = datetime.now(UTC)
    return _backends([node for node in await _nodes(request) if node.is_alive(now)])


@get("/v1/nodes", access=Access.USER, contract=Contract({200: Nodes}))
async def list_nodes(request: HttpRequest) -> Nodes:
    """The cluster's nodes, and the tenant's own workers. Only the operator sees which images they hold."""
    now, is_operator = datetime.now(UTC), identify(request).is_operator
    shown = [
        Node(
            id=node.hostname if node.role == "remote_worker" else node.name or node.id,
            role=node.role,
            hostname=node.hostname,
            url=node.url,
            hardware_sku=node.hardware_sku,
            max_live_sandboxes=node.sandbox_slots,
            max_live_services=node.service_slots,
            version=node.version,
            status=node.status(now),
            max_concurrency=node.slots,
            cpus=node.cpus,
            mem_mb=node.mem_mb,
            backends=_backends([node]),
            environments=node.environments,
            images=node.images if is_operator else (),
            registries=node.registries,
            started_at=node.started_at,
            lease_expires_at=node.expires_at,
            health=node.health,
        )
        for node in await _nodes(request)
    ]
    return Nodes(shown)


@get("/v1/stats", access=Access.USER, contract=Contract({200: Stats}))
async def get_stats(request: HttpRequest) -> Stats:
    """Counts of the caller's workloads."""
    tenant = identify(request).tenant
    return await (await context_of(request).views.current()).stats.get(tenant)


@get("/v1/stats/history", access=Access.USER, contract=Contract({200: StatsHistory}, parameters=[_STEP]))
async def get_stats_history(request: HttpRequest) -> StatsHistory:
    """How many of the caller's workloads started and ended in each of the last 60 steps."""
    step = inputs.whole_number("step_minutes", request.query_params.get("step_minutes") or "1") or 0
    if not 1 <= step <= _MAX_STEP_MINUTES:
        raise BadRequest(f"step_minutes must be from 1 to {_MAX_STEP_MINUTES}")
    views = await context_of(request).views.current()
    return StatsHistory(await views.activity.until(identify(request).tenant, datetime.now(UTC), step, _STEPS))


@get("/v1/caller", access=Access.USER, contract=Contract({200: Identity}))
async def get_caller(request: HttpRequest) -> Identity:
    """Who the server takes the caller for."""
    principal = identify(request).principal
    return Identity(principal.tenant, principal.user, sorted(principal.scopes), not principal.is_claimed)


ROUTES = [list_backends, list_nodes, get_stats, get_stats_history, get_caller]
