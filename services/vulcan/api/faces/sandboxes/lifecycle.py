"""Creating, reading, renewing and deleting sandboxes."""

from contextlib import suppress
from datetime import datetime
from typing import Annotated, get_args
from urllib.parse import urlencode

from litestar import delete, get, patch, post
from litestar.types import ASGIApp
from msgspec import Meta, Struct

from vulcan.api.core.context import context_of
from vulcan.api.core.placement import Wish
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import inputs, redirects
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.sandbox import NoRoom
from vulcan.telemetry import metrics
from vulcan.text.choices import one_of
from vulcan_events import sandbox as model
from vulcan_events.node import Shape

Text = Annotated[str, Meta(max_length=400)]
DEFAULT_VIRTUALIZATION = "vetu"
_DEFAULT_TTL_S = 1800
_MAX_PLACEMENT_RETRIES = 3
_DEFAULT_PAGE, _MAX_PAGE = 100, 1000
_VIRTUALIZATIONS = (DEFAULT_VIRTUALIZATION, routing.AUTO, "microvm", "gvisor", "jail")
_HINTS = [Parameter("placement_retry", int, "Set by a redirect."), Parameter("local_vm_id", str, "Set by a redirect.")]

_retries = metrics.counter("vulcan_broker_placement_retry", "Sandboxes that were sent on by a worker without room.")


class SandboxRequest(Struct, forbid_unknown_fields=True):
    image: Text | None = None
    virtualization: Text | None = None
    cpu: int | None = None
    hardware_sku: Text | None = None
    ttl_seconds: int | None = None


class LeaseRequest(Struct, forbid_unknown_fields=True):
    ttl_seconds: int | None = None


class Sandbox(Struct, kw_only=True):
    sandbox_id: str
    status: model.Status
    # Why it was lost.
    reason: str | None
    virtualization: str
    image: str
    cpu: int
    memory_mib: int
    disk_mib: int
    hardware_sku: str
    worker_id: str
    created_at: datetime
    expires_at: datetime
    ended_at: datetime | None

    @classmethod
    def of(cls, state: model.Sandbox) -> "Sandbox":
        return cls(
            sandbox_id=state.id,
            status=state.status,
            reason=state.reason,
            virtualization=state.isolation,
            image=state.environment or state.image or "",
            cpu=state.limits.cpus,
            memory_mib=state.limits.mem_mb,
            disk_mib=state.limits.disk_mb,
            hardware_sku=state.hardware_sku,
            worker_id=state.node_id,
            created_at=state.created_at,
            expires_at=state.expires_at,
            ended_at=state.ended_at,
        )


class SandboxPage(Struct):
    sandboxes: list[Sandbox]
    total: int
    limit: int
    offset: int


def _ttl_s(request: HttpRequest, asked: int | None) -> int:
    most = context_of(request).settings.sandbox_max_ttl_s
    if asked is not None and not 1 <= asked <= most:
        raise BadRequest(f"ttl_seconds must be from 1 to {most}")
    return asked or min(_DEFAULT_TTL_S, most)


def _wish(tenant: str, body: SandboxRequest, max_cpus: int) -> Wish:
    if (body.virtualization or "").strip().lower() == "tart":
        raise BadRequest(f"tart runs macOS guests, and Vulcan only Linux; valid: {', '.join(_VIRTUALIZATIONS)}")
    name = one_of("virtualization", body.virtualization or routing.AUTO, _VIRTUALIZATIONS)
    if body.cpu is not None and not 1 <= body.cpu <= max_cpus:
        raise BadRequest(f"cpu must be from 1 to {max_cpus}")
    shape = Shape(routing.AUTO if name == DEFAULT_VIRTUALIZATION else name, body.image or "", body.cpu or 1)
    return Wish(tenant, shape, body.hardware_sku or "")


@post(
    "/sandboxes",
    access=Access.USER,
    may_redirect=True,
    contract=Contract({201: Sandbox, 307: None}, SandboxRequest, _HINTS),
)
async def create_sandbox(request: HttpRequest) -> ASGIApp:
    """Start a sandbox here, or be sent to a worker that has room for it."""
    context, caller = context_of(request), identify(request)
    body = await inputs.body(request, SandboxRequest, optional=True)
    wish, ttl_s = _wish(caller.tenant, body, context.settings.max_cpus), _ttl_s(request, body.ttl_seconds)
    hops = inputs.lenient_number(request, "placement_retry", -1, minimum=0) + 1
    needs, executor = await context.placement.needs(wish), context.executor
    workers, shortage = context.placement.workers(caller.tenant, wish.hardware_sku), ""
    here = next((node for node in workers if node.id == context.node_id), None)
    if executor and needs and here and here.meets(needs) and not (shortage := executor.shortage(caller.tenant, needs)):
        await context.gate.spend(request.scope)
        quota = await context.gate.quotas.get(caller.tenant)
        with suppress(NoRoom):
            made = await executor.create_sandbox(
                caller.tenant, caller.origin, needs, ttl_s, has_quota=quota.limits_running
            )
            return as_json(201, Sandbox.of(made.state), location=f"/sandboxes/{made.state.id}")
        raise ApiError(503, "another request took this worker's last room for a sandbox")
    if hops > _MAX_PLACEMENT_RETRIES:
        raise ApiError(503, "no worker kept its room for the sandbox")
    place = await context.placement.elsewhere(wish, needs, context.node_id, shortage)
    await context.gate.spend(request.scope, f"redirect {hops}")
    _retries.inc(bool(hops))
    hints = ({"local_vm_id": place.local_vm_id} if place.local_vm_id else {}) | {"placement_retry": hops}
    return redirects.same_request_at(place.node.url, request.scope, urlencode(hints))


@get(
    "/sandboxes",
    access=Access.USER,
    contract=Contract(
        {200: SandboxPage}, parameters=[Parameter("status", model.Status, "Only this status."), *inputs.PAGING]
    ),
)
async def list_sandboxes(request: HttpRequest) -> SandboxPage:
    """Newest first. Without a status: those that run, and those that were lost before their lease would have ended."""
    status = inputs.choice(request, "status", get_args(model.Status))
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    views = await context_of(request).views.current()
    found, total = await views.sandboxes.page(identify(request).tenant, status, limit, offset)
    return SandboxPage(list(map(Sandbox.of, found)), total, limit, offset)


@get("/sandboxes/{sandbox_id:str}", **OWNED, contract=Contract({200: Sandbox}))
async def get_sandbox(request: HttpRequest, sandbox_id: Id) -> Sandbox:
    """A sandbox that runs."""
    return Sandbox.of((await owned(request, sandbox_id)).state)


@patch(
    "/sandboxes/{sandbox_id:str}/lease",
    **OWNED,
    contract=Contract({200: Sandbox}, LeaseRequest, [Parameter("ttl_seconds", int, "From now; or in the body.")]),
)
async def renew_sandbox(request: HttpRequest, sandbox_id: Id) -> Sandbox:
    """Let the sandbox live for `ttl_seconds` from now."""
    in_body = (await inputs.body(request, LeaseRequest, optional=True)).ttl_seconds
    sandbox = await owned(request, sandbox_id)
    in_query = inputs.whole_number("ttl_seconds", request.query_params.get("ttl_seconds"))
    ttl_s = _ttl_s(request, in_body if in_query is None else in_query)
    return Sandbox.of(await sandbox.renew(identify(request).origin, ttl_s))


@delete("/sandboxes/{sandbox_id:str}", **OWNED, contract=Contract({204: None}))
async def delete_sandbox(request: HttpRequest, sandbox_id: Id) -> None:
    """End every process of the sandbox, and discard its files."""
    await (await owned(request, sandbox_id)).destroy(identify(request).origin)


ROUTES = [create_sandbox, get_sandbox, renew_sandbox, delete_sandbox]
