"""Creating, reading, renewing and deleting sandboxes."""

from datetime import datetime
from functools import partial
from typing import Annotated, get_args
from urllib.parse import urlencode

import msgspec
from litestar import delete, get, patch, post
from litestar.types import ASGIApp
from msgspec import Meta, Struct

from vulcan import catalog
from vulcan.api.core import forwarding
from vulcan.api.core.context import context_of, node_context_of
from vulcan.api.core.sandboxes import creation
from vulcan.api.core.sandboxes.placement import Place, SandboxOrder
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan.api.http.streaming import as_json
from vulcan.catalog import routing
from vulcan.text.choices import one_of
from vulcan_events import sandbox as model
from vulcan_events.node import Shape

Text = Annotated[str, Meta(max_length=400)]
# This is the contract's name for whatever the server chooses, which Vulcan calls `auto`.
DEFAULT_VIRTUALIZATION = "vetu"
_DEFAULT_TTL_S = 1800
_DEFAULT_PAGE = 100
_MAX_PAGE = 1000
_HINTS = [Parameter("placement_retry", int, "Set by a redirect."), Parameter("local_vm_id", str, "Set by a redirect.")]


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
    # This says why the sandbox was lost, if it was.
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
    most = node_context_of(request).settings.sandbox_max_ttl_s
    if asked is None:
        return min(_DEFAULT_TTL_S, most)
    if not 1 <= asked <= most:
        raise BadRequest(f"ttl_seconds must be from 1 to {most}")
    return asked


def _isolation(virtualization: str) -> str:
    """Return the isolation that a request's `virtualization` asks for, which may be `auto`."""
    valid = [DEFAULT_VIRTUALIZATION, routing.AUTO, *catalog.sandbox_isolations()]
    if virtualization.strip().lower() == "tart":
        raise BadRequest(f"tart runs macOS guests, and Vulcan only Linux; valid: {', '.join(valid)}")
    name = one_of("virtualization", virtualization, valid)
    return routing.AUTO if name == DEFAULT_VIRTUALIZATION else name


def _to_order(body: SandboxRequest, tenant: str, max_cpus: int) -> SandboxOrder:
    isolation = _isolation(body.virtualization or routing.AUTO)
    if body.cpu is not None and not 1 <= body.cpu <= max_cpus:
        raise BadRequest(f"cpu must be from 1 to {max_cpus}")
    return SandboxOrder(tenant, Shape(isolation, body.image or "", body.cpu or 1), body.hardware_sku or "")


def _redirects_so_far(request: HttpRequest) -> int:
    """Return how often the request has been redirected. The first redirect says `placement_retry=0`."""
    return inputs.lenient_number(request, "placement_retry", default=-1, minimum=0) + 1


def _send_on(request: HttpRequest, body: SandboxRequest, place: Place) -> ASGIApp:
    hints: dict[str, object] = {}
    if place.local_vm_id:
        hints["local_vm_id"] = place.local_vm_id
    hints["placement_retry"] = _redirects_so_far(request)
    context = node_context_of(request)
    return forwarding.send_for_placement(
        context, place.node, request.scope, urlencode(hints), msgspec.json.encode(body)
    )


@post(
    "/sandboxes",
    access=Access.USER,
    may_redirect=True,
    contract=Contract({201: Sandbox, 307: None}, SandboxRequest, _HINTS),
)
async def create_sandbox(request: HttpRequest) -> ASGIApp:
    """Start a sandbox here, or be sent to a worker that has room for it."""
    context = node_context_of(request)
    caller = identify(request)
    body = await inputs.body(request, SandboxRequest, optional=True)
    outcome = await creation.create(
        context,
        caller,
        _to_order(body, caller.tenant, context.settings.max_cpus),
        ttl_s=_ttl_s(request, body.ttl_seconds),
        redirects=_redirects_so_far(request),
        use_token=partial(context.gate.use_token, request.scope),
    )
    if isinstance(outcome, Place):
        return _send_on(request, body, outcome)
    return as_json(201, Sandbox.of(outcome.state), location=f"/sandboxes/{outcome.state.id}")


@get(
    "/sandboxes",
    access=Access.USER,
    contract=Contract(
        {200: SandboxPage}, parameters=[Parameter("status", model.Status, "Only this status."), *inputs.PAGING]
    ),
)
async def list_sandboxes(request: HttpRequest) -> SandboxPage:
    """List sandboxes, newest first.

    Without a status, list those that run, and those that were lost before their lease would have ended.
    """
    status = inputs.choice(request, "status", get_args(model.Status))
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    views = await context_of(request).views.current()
    found, total = await views.sandboxes.page(identify(request).tenant, status, limit, offset)
    return SandboxPage(list(map(Sandbox.of, found)), total, limit, offset)


@get("/sandboxes/{sandbox_id:str}", **OWNED, contract=Contract({200: Sandbox}))
async def get_sandbox(request: HttpRequest, sandbox_id: Id) -> Sandbox:
    """Get a sandbox that runs."""
    sandbox = await owned(request, sandbox_id)
    return Sandbox.of(sandbox.state)


@patch(
    "/sandboxes/{sandbox_id:str}/lease",
    **OWNED,
    contract=Contract({200: Sandbox}, LeaseRequest, [Parameter("ttl_seconds", int, "From now; or in the body.")]),
)
async def renew_sandbox(request: HttpRequest, sandbox_id: Id) -> Sandbox:
    """Let the sandbox live for `ttl_seconds` from now."""
    body = await inputs.body(request, LeaseRequest, optional=True)
    sandbox = await owned(request, sandbox_id)
    in_query = inputs.whole_number("ttl_seconds", request.query_params.get("ttl_seconds"))
    ttl_s = _ttl_s(request, body.ttl_seconds if in_query is None else in_query)
    return Sandbox.of(await sandbox.renew(identify(request).origin, ttl_s))


@delete("/sandboxes/{sandbox_id:str}", **OWNED, contract=Contract({204: None}))
async def delete_sandbox(request: HttpRequest, sandbox_id: Id) -> None:
    """End every process of the sandbox, and discard its files."""
    sandbox = await owned(request, sandbox_id)
    await sandbox.destroy(identify(request).origin)


ROUTES = [create_sandbox, get_sandbox, renew_sandbox, delete_sandbox]
