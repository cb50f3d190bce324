"""What the cluster offers and has done."""

from datetime import UTC, datetime
from typing import Any, Literal

from litestar import get
from msgspec import Struct

from vulcan import catalog
from vulcan.api.core import runtimes
from vulcan.api.core.context import context_of
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan_events import node as model
from vulcan_projections.activity import Step
from vulcan_projections.stats import Stats

_STEPS = 60
_MAX_STEP_MINUTES = 1440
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
    # This is a remote worker's latest report.
    health: dict[str, Any] | None


class Nodes(Struct):
    nodes: list[Node]


class Runtime(Struct, kw_only=True):
    name: str
    title: str
    # Nodes may have different toolchains.
    versions: list[str]
    aliases: tuple[str, ...]
    extensions: tuple[str, ...]
    entry_file: str | None
    compiled: bool
    isolations: list[str]


class Runtimes(Struct):
    runtimes: list[Runtime]


def _shown_runtime(offered: runtimes.Offered) -> Runtime:
    entry = offered.runtime
    return Runtime(
        name=entry.name,
        title=entry.title,
        versions=offered.versions,
        aliases=entry.aliases,
        extensions=entry.extensions,
        entry_file=entry.entry_file,
        compiled=entry.is_compiled,
        isolations=offered.isolations,
    )


def _backends(nodes: list[model.Node]) -> list[Backend]:
    """Return one entry for each isolation, which sums up all of these nodes. Its details are the first node's."""
    workload_runtimes = catalog.workload_runtimes()
    by_isolation: dict[str, Capabilities] = {}
    for node in nodes:
        for backend in node.backends:
            if backend.isolation not in by_isolation:
                by_isolation[backend.isolation] = Capabilities(
                    name=backend.name,
                    supported_runtimes=[],
                    supported_isolations=[backend.isolation],
                    max_concurrency=0,
                    details=backend.details,
                )
            shown = by_isolation[backend.isolation]
            shown.max_concurrency += node.slots
            for runtime in backend.runtimes:
                if runtime in workload_runtimes and runtime not in shown.supported_runtimes:
                    shown.supported_runtimes.append(runtime)
    return [Backend(name, by_isolation[name]) for name in sorted(by_isolation)]


def _public_id(node: model.Node) -> str:
    """Return the name by which a node's owner knows it. A tenant's worker has a derived id in the log."""
    if node.role == "remote_worker":
        return node.hostname
    return node.name or node.id


def _shown_node(node: model.Node, now: datetime, *, shows_images: bool) -> Node:
    return Node(
        id=_public_id(node),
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
        images=node.images if shows_images else (),
        registries=node.registries,
        started_at=node.started_at,
        lease_expires_at=node.expires_at,
        health=node.health,
    )


async def _nodes(request: HttpRequest) -> list[model.Node]:
    """Return the nodes that serve the caller's tenant."""
    log = context_of(request).log
    await log.current_nodes()
    return sorted(log.nodes.serving(identify(request).tenant), key=lambda node: node.id)


@get("/v1/backends", access=Access.USER, contract=Contract({200: list[Backend]}))
async def list_backends(request: HttpRequest) -> list[Backend]:
    """List the backends that live nodes offer."""
    now = datetime.now(UTC)
    return _backends([node for node in await _nodes(request) if node.is_alive(now)])


@get("/v1/runtimes", access=Access.USER, contract=Contract({200: Runtimes}))
async def list_runtimes(request: HttpRequest) -> Runtimes:
    """List the runtimes that live nodes offer, with their versions."""
    return Runtimes([_shown_runtime(each) for each in await runtimes.on_offer(context_of(request).log)])


@get("/v1/nodes", access=Access.USER, contract=Contract({200: Nodes}))
async def list_nodes(request: HttpRequest) -> Nodes:
    """List the cluster's nodes, and the tenant's own workers. Only the operator sees which images they hold."""
    now = datetime.now(UTC)
    is_operator = identify(request).is_operator
    return Nodes([_shown_node(node, now, shows_images=is_operator) for node in await _nodes(request)])


@get("/v1/stats", access=Access.USER, contract=Contract({200: Stats}))
async def get_stats(request: HttpRequest) -> Stats:
    """Count the caller's workloads."""
    views = await context_of(request).views.current()
    return await views.stats.get(identify(request).tenant)


@get("/v1/stats/history", access=Access.USER, contract=Contract({200: StatsHistory}, parameters=[_STEP]))
async def get_stats_history(request: HttpRequest) -> StatsHistory:
    """Count the caller's workloads that started and ended in each of the last 60 steps."""
    step = inputs.whole_number("step_minutes", request.query_params.get("step_minutes") or None)
    if step is None:
        step = 1
    if not 1 <= step <= _MAX_STEP_MINUTES:
        raise BadRequest(f"step_minutes must be from 1 to {_MAX_STEP_MINUTES}")
    views = await context_of(request).views.current()
    return StatsHistory(await views.activity.until(identify(request).tenant, datetime.now(UTC), step, _STEPS))


@get("/v1/caller", access=Access.USER, contract=Contract({200: Identity}))
async def get_caller(request: HttpRequest) -> Identity:
    """Say who the server takes the caller for."""
    principal = identify(request).principal
    return Identity(principal.tenant, principal.user, sorted(principal.scopes), authenticated=not principal.is_claimed)


ROUTES = [list_backends, list_runtimes, list_nodes, get_stats, get_stats_history, get_caller]
