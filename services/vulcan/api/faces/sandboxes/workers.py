"""The broker's own routes: workers register and report their machines, and anyone may ask what is available."""

from datetime import datetime
from functools import partial
from typing import Annotated, Literal

from litestar import Response, delete, get, post, put
from litestar.params import PathParameter
from msgspec import Meta, Struct
from msgspec.structs import replace
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, CollectorRegistry, Gauge, generate_latest

from vulcan.api.core.context import context_of
from vulcan.api.core.sandboxes.workers import HEARTBEAT_S, LEASE_S, RegisteredWorker
from vulcan.api.faces.sandboxes.lifecycle import DEFAULT_VIRTUALIZATION, Text
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan.catalog.routing import AUTO
from vulcan.server.settings import BASE_URL
from vulcan_events.node import Shape

WorkerId = Annotated[str, PathParameter(name="worker_id")]
Amount = Annotated[int, Meta(ge=0, le=2**40)]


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
    """Return a shape with the contract's name in place of `auto`."""
    return replace(shape, virtualization=DEFAULT_VIRTUALIZATION) if shape.virtualization == AUTO else shape


def _reported_shape(event: VmEvent) -> Shape:
    isolation = AUTO if event.virtualization in ("", DEFAULT_VIRTUALIZATION) else event.virtualization
    return Shape(isolation, event.image, event.cpu)


def _worker(request: HttpRequest, worker_id: str) -> RegisteredWorker:
    return RegisteredWorker(context_of(request), identify(request), worker_id)


@put(
    "/internal/workers/{worker_id:str}/registration", access=Access.NODE, contract=Contract({200: Lease}, Registration)
)
async def register_worker(request: HttpRequest, worker_id: WorkerId) -> Lease:
    """Register a worker, or renew its lease. It serves only the caller's tenant, unless the caller is the operator."""
    body = await inputs.body(request, Registration)
    if not BASE_URL.fullmatch(body.base_url):
        raise BadRequest("base_url must be http://HOST:PORT or https://HOST")
    # A worker that states only one of the two numbers is taken to run one sandbox on each core.
    cpus = body.total_cores or max(body.max_live_sandboxes, 1)
    expires_at = await _worker(request, worker_id).register(
        url=body.base_url,
        hostname=body.hostname,
        hardware_sku=body.hardware_sku,
        cpus=cpus,
        mem_mb=body.total_memory_mib,
        sandbox_slots=body.max_live_sandboxes or cpus,
    )
    return Lease(worker_id, context_of(request).settings.broker_id, LEASE_S, HEARTBEAT_S, expires_at)


@delete("/internal/workers/{worker_id:str}/registration", access=Access.NODE, contract=Contract({204: None}))
async def deregister_worker(request: HttpRequest, worker_id: WorkerId) -> None:
    """End a worker's lease."""
    await _worker(request, worker_id).deregister()


@post("/internal/workers/{worker_id:str}/vm-start", access=Access.NODE, contract=Contract({200: Shape, 204: None}))
async def assign_vm(request: HttpRequest, worker_id: WorkerId) -> Response[Shape | None]:
    """Get one machine for the worker to start ahead of demand, if any is wanted."""
    shape = await _worker(request, worker_id).assign_vm()
    if shape is None:
        return Response(None, status_code=204)
    return Response(_on_the_wire(shape), status_code=200)


@post(
    "/internal/workers/{worker_id:str}/vm-events",
    status_code=204,
    access=Access.NODE,
    contract=Contract({204: None}, VmEvent),
)
async def report_vm(request: HttpRequest, worker_id: WorkerId) -> None:
    """Report that a worker's machine is ready, claimed by a sandbox, or retired."""
    body = await inputs.body(request, VmEvent)
    await _worker(request, worker_id).report_vm(body.local_vm_id, _reported_shape(body), body.event)


@get("/metrics/sandboxes", access=Access.PUBLIC, contract=Contract({200: "text/plain"}))
async def sandbox_availability(request: HttpRequest) -> Response[bytes]:
    """Get what the workers that serve every tenant have room for, and have warm."""
    found = await context_of(request).placement.availability()
    registry = CollectorRegistry()
    gauge = partial(Gauge, registry=registry)
    gauge("vulcan_sandboxes_workers", "Workers that take sandboxes.").set(found.workers)
    gauge("vulcan_sandboxes_live", "Sandboxes that run.").set(found.live_sandboxes)
    gauge("vulcan_sandboxes_available", "Further sandboxes that there is room for.").set(found.free_slots)
    warm = gauge("vulcan_sandboxes_warm", "Machines that are ready.", ("virtualization", "image", "cpu"))
    for shape in map(_on_the_wire, found.warm):
        warm.labels(shape.virtualization, shape.image, shape.cpu).inc()
    return Response(generate_latest(registry), headers={"content-type": CONTENT_TYPE_PLAIN_0_0_4})


ROUTES = [register_worker, deregister_worker, assign_vm, report_vm, sandbox_availability]
