"""Deploying, reading, replacing and deleting services."""

from contextlib import suppress
from datetime import UTC, datetime
from functools import partial
from typing import Annotated, Any, get_args
from urllib.parse import parse_qsl

import msgspec
from litestar import Response, delete, get, post, put
from litestar.params import PathParameter
from ulid import ULID

from vulcan.api.core.context import Context, context_of
from vulcan.api.faces.services import releases, responses
from vulcan.api.faces.services.releases import ServiceRequest
from vulcan.api.faces.services.responses import Accepted, ServiceDetail, ServiceEvent, ServicePage, Termination
from vulcan.api.http import inputs
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan_events import service as model
from vulcan_events import service_log
from vulcan_events.envelope import Fact
from vulcan_events.log.errors import Conflict
from vulcan_events.log.events import NotFound, Versioned
from vulcan_events.log.stream import is_token
from vulcan_events.service import Service
from vulcan_projections.database import ViewsUnavailable
from vulcan_projections.listings import RECENT_EVENTS, Listed

Id = Annotated[str, PathParameter(name="service_id")]
OF_A_TENANT: dict[str, Any] = {"access": Access.USER, "demands_tenant": True}
_DEFAULT_PAGE, _MAX_PAGE = 100, 1000
_MAX_GRACE_MS = 3_600_000
# So that the first look at a new service usually finds it running.
_START_PATIENCE_S = 1
_STATUSES = [status for status in get_args(model.Status) if status != "deleted"]
_DELETING = [Parameter("force", bool, "Kill it at once."), Parameter("grace_ms", int, "From SIGTERM to the kill.")]


def not_found(service_id: str) -> NotFound:
    return NotFound(f"Service '{service_id[:80]}' not found")


async def latest(context: Context, tenant: str, service_id: str) -> Listed[Service] | None:
    """As of every write acknowledged so far. It may be deleted."""
    return await (await context.views.current()).services.get(tenant, service_id) if is_token(service_id) else None


async def existing(context: Context, tenant: str, service_id: str) -> Listed[Service]:
    if (found := await latest(context, tenant, service_id)) and found.state.status != "deleted":
        return found
    raise not_found(service_id)


async def _started(context: Context, written: Versioned[Service]) -> None:
    service = written.state
    look = partial(context.views.services.get, service.tenant, service.id)
    with context.views.changes.watch(service.tenant, service.id) as changed, suppress(ViewsUnavailable):
        await context.streams.wait_for(
            changed, look, lambda now: now and now.state.attempt > service.attempt, _START_PATIENCE_S
        )


@post("/services", **OF_A_TENANT, contract=Contract({201: Accepted}, ServiceRequest))
async def deploy_service(request: HttpRequest) -> Response[Accepted]:
    """Check that the code compiles, and keep it running."""
    context, caller = context_of(request), identify(request)
    body = await inputs.body(request, ServiceRequest, few_values=True)
    tenant, service_id, services = caller.tenant, body.service_id or "", context.log.services
    if not is_token(service_id):
        raise BadRequest("service_id must be 1 to 64 letters, digits, '_' or '-'")
    exists = ApiError(409, f"Service '{service_id}' already deployed", code="service_exists")
    if (earlier := await latest(context, tenant, service_id)) and earlier.state.status != "deleted":
        raise exists
    if (await context.views.services.page(tenant, None, 0, 0))[1] >= (most := context.settings.tenant_max_services):
        raise ApiError(429, f"the tenant already has its limit of {most} services")
    async with releases.prepared(context, tenant, body) as release:
        fact = model.Deployed(release, service_log.OUTPUT_PREFIX + str(ULID()))

        def again(service: Service) -> Fact:
            if service.status != "deleted":
                raise exists
            return fact

        try:
            written = await services.create(tenant, service_id, caller.origin, fact)
        except Conflict:
            written = await services.execute(
                tenant, service_id, caller.origin, again, known=earlier.known if earlier else None
            )
    await _started(context, written)
    answer = Accepted(service_id, "deployed", "Service deployed successfully")
    return Response(answer, status_code=201, headers={"Location": f"/services/{service_id}"})


@put("/services/{service_id:str}", **OF_A_TENANT, contract=Contract({200: Accepted}, ServiceRequest))
async def update_service(request: HttpRequest, service_id: Id) -> Accepted:
    """Replace a service's code and settings. If the new code does not compile, the old goes on running."""
    context, caller = context_of(request), identify(request)
    found = await existing(context, caller.tenant, service_id)
    body = await inputs.body(request, ServiceRequest, few_values=True)
    if body.service_id not in (None, service_id):
        raise BadRequest("service_id differs from the one in the path")
    _require_staying(found.state)
    async with releases.prepared(context, caller.tenant, body) as release:

        def update(service: Service) -> Fact:
            _require_staying(service)
            return model.Updated(release)

        services = context.log.services
        written = await services.execute(caller.tenant, service_id, caller.origin, update, known=found.known)
    await _started(context, written)
    return Accepted(service_id, "deployed", "Service updated successfully")


@delete(
    "/services/{service_id:str}",
    status_code=202,
    **OF_A_TENANT,
    contract=Contract({202: Termination}, parameters=_DELETING),
)
async def delete_service(request: HttpRequest, service_id: Id) -> Termination:
    """SIGTERM, then after the grace period a kill. The id is then free again."""
    context, caller = context_of(request), identify(request)
    # `curl -d '?grace_ms=3000'` puts the query in the body.
    in_body = (await inputs.read_body(request, 4096)).decode().strip().removeprefix("?")
    options = dict(parse_qsl(in_body)) | dict(request.query_params)
    force = inputs.truth("force", options.get("force", ""))
    asked_ms = inputs.whole_number("grace_ms", options.get("grace_ms"))
    if (grace_ms := 0 if force else model.DEFAULT_GRACE_MS if asked_ms is None else asked_ms) > _MAX_GRACE_MS:
        raise BadRequest(f"grace_ms must be at most {_MAX_GRACE_MS}")

    def terminate(service: Service) -> Fact:
        # Force may cut a grace period short.
        if not (force and service.status == "terminating" and service.grace_ms):
            _require_staying(service)
        return service.delete(grace_ms)

    found = await existing(context, caller.tenant, service_id)
    await context.log.services.execute(caller.tenant, service_id, caller.origin, terminate, known=found.known)
    return Termination(service_id, "terminating", "Service termination initiated", grace_ms)


def _require_staying(service: Service) -> None:
    if service.status == "deleted":
        raise not_found(service.id)
    if service.status == "terminating":
        raise ApiError(409, "Service is already terminating", code="already_terminating")


@get(
    "/services",
    **OF_A_TENANT,
    contract=Contract({200: ServicePage}, parameters=[Parameter("status", str, "Only this status."), *inputs.PAGING]),
)
async def list_services(request: HttpRequest) -> ServicePage:
    """The caller's services, newest first."""
    context, tenant = context_of(request), identify(request).tenant
    status = inputs.choice(request, "status", _STATUSES)
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    found, total = await (await context.views.current()).services.page(tenant, status, limit, offset)
    return ServicePage(await responses.shown(context.log, tenant, found), total, limit, offset)


@get("/services/{service_id:str}", **OF_A_TENANT, contract=Contract({200: ServiceDetail}))
async def get_service(request: HttpRequest, service_id: Id) -> ServiceDetail:
    """One service, with what it uses now and its latest events."""
    context, tenant = context_of(request), identify(request).tenant
    found = await existing(context, tenant, service_id)
    [summary] = await responses.shown(context.log, tenant, [found.state])
    history = context.log.events.read(tenant, model.KIND.name, found.recent[0] - 1, service_id)
    recent = [shown async for each in history if each.sequence <= found.recent[-1] and (shown := ServiceEvent.of(each))]
    return ServiceDetail(
        **msgspec.structs.asdict(summary), recent_events=recent[-RECENT_EVENTS:], timestamp=datetime.now(UTC)
    )


ROUTES = [deploy_service, update_service, delete_service, list_services, get_service]
