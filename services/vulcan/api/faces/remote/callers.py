"""Which worker a request is from, and what every route of this face checks."""

import re
from typing import Annotated, Any

from litestar.params import PathParameter

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import Rate
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.identity.caller import tenant_named
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Parameter
from vulcan.api.http.protocol import RESPONSE_HEADERS
from vulcan_events.remote import Worker
from vulcan_events.workload import Workload

VERSION = "1"
JobId = Annotated[str, PathParameter(name="job_id")]
LEASE_TOKEN = Parameter("X-Renewal-Token", str, "Tells workers apart that share a credential.", "header")
_ASKED_VERSION = re.compile(r';\s*version="?([^\s",;]+)', re.IGNORECASE)


async def _negotiate(request: HttpRequest) -> None:
    request.scope["state"][RESPONSE_HEADERS]["x-api-version"] = VERSION
    asked = _ASKED_VERSION.findall(request.headers.get("accept", ""))
    if asked and not any(each.partition(".")[0] == VERSION for each in asked):
        raise ApiError(406, f"version {asked[0][:20]} of this API does not exist", supportedVersions=[VERSION])


FOR_WORKERS: dict[str, Any] = {"access": Access.WORKER, "before_request": _negotiate}


def node_id(orchestrator_id: str | None) -> str:
    return tenant_named(orchestrator_id) if orchestrator_id else ""


def count(request: HttpRequest, node: str, what: Rate) -> None:
    request.scope["state"][RESPONSE_HEADERS] |= context_of(request).jobs.count(identify(request), node, what)


async def job_and_worker(
    request: HttpRequest, job_id: str, *, named: str | None = None, token: str = ""
) -> tuple[Workload, Worker]:
    caller = identify(request)
    node = node_id(named or request.query_params.get("orchestratorId"))
    worker = Worker(caller.principal.actor, node, token or request.headers.get(LEASE_TOKEN.name, ""))
    return await context_of(request).jobs.load(caller.tenant, job_id), worker
