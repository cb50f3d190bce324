"""The broker's own routes: workers register and report their machines, and anyone may ask what is available."""

import asyncio
import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal

from litestar import Response, delete, get, post, put
from litestar.params import PathParameter
from msgspec import Meta, Struct
from msgspec.structs import replace
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Gauge, generate_latest

from vulcan.api.core import registrations
from vulcan.api.core.context import context_of
from vulcan.api.faces.sandboxes.lifecycle import DEFAULT_VIRTUALIZATION, Text
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan.catalog.routing import AUTO
from vulcan.server.settings import BASE_URL
from vulcan_events.node import IDLE, Node, Shape, Vm
from vulcan_events.sandbox import COMPONENT_PATTERN

WorkerId = Annotated[str, PathParameter(name="worker_id")]
Amount = Annotated[int, Meta(ge=0, le=2**40)]
_LEASE_S, _HEARTBEAT_S = 120, 30


class Registration(Struct):
    base_url: str
    hostname: Text = ""
    hardware_sku: Text = ""
    total_cores: Amount = 0
    total_memory_mib: Amount = 0
    max_live_sandboxes: Amount = 0


class Lease(Struct):
    worker_id: str
    broker_id: str
    lease_ttl_seconds: int
    heartbeat_interval_seconds: int
    expires_at: datetime


class VmEvent(Struct):
    event: Literal["ready", "claimed", "retired"]
    local_vm_id: Annotated[str, Meta(pattern=r"^[\x21-\x7e]{1,128}(?!\n)$")]
    virtualization: Text = DEFAULT_VIRTUALIZATION
    image: Text = ""
    cpu: Annotated[int, Meta(ge=1, le=4096)] = 1
    timestamp: str | float | None = None


def _on_the_wire(shape: Shape) -> Shape:
    return replace(shape, virtualization=DEFAULT_VIRTUALIZATION) if shape.virtualization == AUTO else shape


def _served_tenant(request: HttpRequest) -> str:
    """Return the only tenant that the caller's workers serve, or "" for the operator's, which serve all."""
    caller = identify(request)
    return "" if caller.is_operator else caller.tenant


def _node_id(request: HttpRequest, worker_id: str) -> str:
    caller = identify(request)
    if not re.fullmatch(COMPONENT_PATTERN, worker_id):
        raise BadRequest("worker_id must be 1 to 64 letters, digits or '_': it is part of sandboxes' ids")
    if not caller.is_admin and caller.principal.user != worker_id:
        raise ApiError(403, "the token's sub is another worker")
    return registrations.sandbox_worker_id(worker_id, _served_tenant(request))


async def _change(request: HttpRequest, worker_id: str, change: Callable[[Node | None], Node | None]) -> Node | None:
    """Change the caller's worker of that name. `change` gets its node while its lease holds, and else None."""
    nodes = context_of(request).log.nodes

    def checked(node: Node | None) -> Node | None:
        if node and node.role != "sandbox_worker":
            raise ApiError(409, f"{worker_id} is the id of an executor, which announces itself")
        return change(node if node and node.is_alive(datetime.now(UTC)) else None)

    changed = await nodes.change(_node_id(request, worker_id), checked)
    await nodes.refresh()
    return changed


@put(
    "/internal/workers/{worker_id:str}/registration", access=Access.NODE, contract=Contract({200: Lease}, Registration)
)
async def register_worker(request: HttpRequest, worker_id: WorkerId) -> Lease:
    """Register a worker, or renew its lease. It serves only the caller's tenant, unless the caller is the operator."""
    context, body, now = context_of(request), await inputs.body(request, Registration), datetime.now(UTC)
    if not BASE_URL.fullmatch(body.base_url):
        raise BadRequest("base_url must be http://HOST:PORT or https://HOST")
    nodes, node_id, tenant = context.log.nodes, _node_id(request, worker_id), _served_tenant(request)
    # The broker would send this worker's sandboxes to the node that already has its name.
    if tenant and (shared := nodes.known.get(worker_id)) and shared.is_alive(now):
        raise ApiError(409, f"{worker_id} is the id of one of the operator's nodes")
    if node_id not in nodes.known:
        await registrations.make_room(nodes, tenant, "sandbox_worker")
    cores = body.total_cores or body.max_live_sandboxes or 1
    fresh = Node(
        id=node_id,
        name=worker_id,
        tenant=tenant,
        hostname=body.hostname,
        version="",
        state="ready",
        slots=0,
        cpus=cores,
        mem_mb=body.total_memory_mib,
        backends=(),
        started_at=now,
        expires_at=now + timedelta(seconds=_LEASE_S),
        lease_s=_LEASE_S,
        role="sandbox_worker",
        url=body.base_url,
        hardware_sku=body.hardware_sku,
        sandbox_slots=body.max_live_sandboxes or cores,
        sandbox_cpus=cores,
    )
    await _change(
        request, worker_id, lambda node: replace(fresh, started_at=node.started_at, vms=node.vms) if node else fresh
    )
    return Lease(worker_id, context.settings.broker_id, _LEASE_S, _HEARTBEAT_S, fresh.expires_at)


@delete("/internal/workers/{worker_id:str}/registration", access=Access.NODE, contract=Contract({204: None}))
async def deregister_worker(request: HttpRequest, worker_id: WorkerId) -> None:
    """End a worker's lease."""
    await _change(request, worker_id, lambda node: replace(node, state="stopped", vms=()) if node else None)


@post("/internal/workers/{worker_id:str}/vm-start", access=Access.NODE, contract=Contract({200: Shape, 204: None}))
async def assign_vm(request: HttpRequest, worker_id: WorkerId) -> Response[Shape | None]:
    """One machine for the worker to start ahead of demand, if any is wanted."""
    context = context_of(request)

    def assign(node: Node | None) -> Node | None:
        if node is None:
            raise _unregistered()
        registrations.require_room_for_vm(context.log.nodes, node)
        chosen = registrations.next_to_start(node, context.placement.demand_for(node))
        return registrations.with_vm(node, Vm("", chosen, "starting", datetime.now(UTC))) if chosen else None

    node = await _change(request, worker_id, assign)
    return Response(_on_the_wire(node.vms[-1].shape), status_code=200) if node else Response(None, status_code=204)


@post(
    "/internal/workers/{worker_id:str}/vm-events",
    status_code=204,
    access=Access.NODE,
    contract=Contract({204: None}, VmEvent),
)
async def report_vm(request: HttpRequest, worker_id: WorkerId) -> None:
    """A worker's machine is ready, claimed by a sandbox, or retired."""
    body, strict = await inputs.body(request, VmEvent), await context_of(request).gate.authenticator.is_required()
    shape = Shape(
        AUTO if body.virtualization in ("", DEFAULT_VIRTUALIZATION) else body.virtualization, body.image, body.cpu
    )

    def note(node: Node | None) -> Node | None:
        if node is None and strict:
            raise _unregistered()
        if node and body.event != "retired":
            if all(vm.id != body.local_vm_id for vm in node.vms):
                registrations.require_room_for_vm(context_of(request).log.nodes, node)
            return registrations.with_vm(node, Vm(body.local_vm_id, shape, body.event))
        return registrations.without_vm(node, body.local_vm_id) if node else None

    await _change(request, worker_id, note)


def _unregistered() -> ApiError:
    return ApiError(403, "the worker has no active registration")


@get("/metrics/sandboxes", access=Access.PUBLIC, contract=Contract({200: "text/plain"}))
async def sandbox_availability(request: HttpRequest) -> Response[bytes]:
    """What the workers that serve every tenant have room for, and have warm."""
    context, registry = context_of(request), CollectorRegistry()
    await context.log.nodes.refresh()
    nodes = context.placement.workers("")
    answers = zip(nodes, await asyncio.gather(*map(context.placement.vacancy, nodes)), strict=True)
    workers = [(node, vacancy, vacancy.load.get("sandbox", IDLE).running) for node, vacancy in answers if vacancy]
    for name, meaning, value in (
        ("workers", "Workers that take sandboxes.", len(workers)),
        ("live", "Sandboxes that run.", sum(live for *_, live in workers)),
        (
            "available",
            "Further sandboxes that there is room for.",
            sum(max(0, n.sandbox_slots - live) for n, _, live in workers),
        ),
    ):
        Gauge(f"vulcan_sandboxes_{name}", meaning, registry=registry).set(value)
    warm = Gauge("vulcan_sandboxes_warm", "Machines that are ready.", Shape.__struct_fields__, registry=registry)
    for vm in (vm for _, vacancy, _ in workers for vm in vacancy.warm):
        shape = _on_the_wire(vm.shape)
        warm.labels(shape.virtualization, shape.image, shape.cpu).inc()
    return Response(generate_latest(registry), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


ROUTES = [register_worker, deregister_worker, assign_vm, report_vm, sandbox_availability]
