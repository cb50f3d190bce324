"""Deploying, reading, replacing and deleting services."""

from datetime import UTC, datetime
from functools import partial
from typing import get_args
from urllib.parse import parse_qsl

import msgspec
from litestar import Response, delete, get, post, put

from vulcan.api.core.context import context_of
from vulcan.api.faces.services import responses
from vulcan.api.faces.services.requests import OF_A_TENANT, Id, ServiceRequest, to_order
from vulcan.api.faces.services.responses import Accepted, ServiceDetail, ServiceEvent, ServicePage, Termination
from vulcan.api.http import inputs
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract, Parameter
from vulcan_events import service as model
from vulcan_projections.listings import RECENT_EVENTS

_DEFAULT_PAGE = 100
_MAX_PAGE = 1000
_MAX_OPTIONS_BYTES = 4096
_STATUSES = [status for status in get_args(model.Status) if status != "deleted"]
_DELETING = [Parameter("force", bool, "Kill it at once."), Parameter("grace_ms", int, "From SIGTERM to the kill.")]


@post("/services", **OF_A_TENANT, contract=Contract({201: Accepted}, ServiceRequest))
async def deploy_service(request: HttpRequest) -> Response[Accepted]:
    """Check that the code compiles, and keep it running."""
    context = context_of(request)
    caller = identify(request)
    body = await inputs.body(request, ServiceRequest, few_values=True)
    service_id = body.service_id or ""
    await context.services.deploy(caller, service_id, partial(to_order, body, caller.tenant, context.admission))
    answer = Accepted(service_id, "deployed", "Service deployed successfully")
    return Response(answer, status_code=201, headers={"Location": f"/services/{service_id}"})


@put("/services/{service_id:str}", **OF_A_TENANT, contract=Contract({200: Accepted}, ServiceRequest))
async def update_service(request: HttpRequest, service_id: Id) -> Accepted:
    """Replace a service's code and settings. If the new code does not compile, the old goes on running."""
    context = context_of(request)
    caller = identify(request)
    found = await context.services.get(caller.tenant, service_id)
    body = await inputs.body(request, ServiceRequest, few_values=True)
    if body.service_id not in (None, service_id):
        raise BadRequest("service_id differs from the one in the path")
    await context.services.update(caller, found, partial(to_order, body, caller.tenant, context.admission))
    return Accepted(service_id, "deployed", "Service updated successfully")


@delete(
    "/services/{service_id:str}",
    status_code=202,
    **OF_A_TENANT,
    contract=Contract({202: Termination}, parameters=_DELETING),
)
async def delete_service(request: HttpRequest, service_id: Id) -> Termination:
    """Send the service SIGTERM, and kill it after the grace period. The id is then free again."""
    options = await _options(request)
    force = inputs.truth("force", options.get("force", ""))
    asked_ms = inputs.whole_number("grace_ms", options.get("grace_ms"))
    grace_ms = await context_of(request).services.delete(identify(request), service_id, asked_ms, force=force)
    return Termination(service_id, "terminating", "Service termination initiated", grace_ms)


async def _options(request: HttpRequest) -> dict[str, str]:
    """Return the query's parameters over those in the body, where `curl -d '?grace_ms=3000'` puts them."""
    body = await inputs.read_body(request, _MAX_OPTIONS_BYTES)
    in_body = parse_qsl(body.decode().strip().removeprefix("?"))
    return dict(in_body) | dict(request.query_params)


@get(
    "/services",
    **OF_A_TENANT,
    contract=Contract({200: ServicePage}, parameters=[Parameter("status", str, "Only this status."), *inputs.PAGING]),
)
async def list_services(request: HttpRequest) -> ServicePage:
    """List the caller's services, newest first."""
    context = context_of(request)
    tenant = identify(request).tenant
    status = inputs.choice(request, "status", _STATUSES)
    limit, offset = inputs.page(request, _DEFAULT_PAGE, _MAX_PAGE)
    views = await context.views.current()
    found, total = await views.services.page(tenant, status, limit, offset)
    return ServicePage(await responses.summaries(context, tenant, found), total, limit, offset)


@get("/services/{service_id:str}", **OF_A_TENANT, contract=Contract({200: ServiceDetail}))
async def get_service(request: HttpRequest, service_id: Id) -> ServiceDetail:
    """Get one service, with what it uses now and its latest events."""
    context = context_of(request)
    tenant = identify(request).tenant
    found = await context.services.get(tenant, service_id)
    [summary] = await responses.summaries(context, tenant, [found.state])
    events = []
    async for recorded in context.services.recent_events(found):
        if event := ServiceEvent.of(recorded):
            events.append(event)
    return ServiceDetail(
        **msgspec.structs.asdict(summary), recent_events=events[-RECENT_EVENTS:], timestamp=datetime.now(UTC)
    )


ROUTES = [deploy_service, update_service, delete_service, list_services, get_service]
