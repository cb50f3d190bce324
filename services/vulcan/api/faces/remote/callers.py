"""Which worker a request is from, and what every route of this face checks."""

import re
from typing import Annotated, Any

from litestar.params import PathParameter
from msgspec import Meta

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
# The contract calls a worker an orchestrator, and its name `orchestratorId`.
WorkerName = Annotated[str, Meta(min_length=1, max_length=128)]
LEASE_TOKEN = Parameter("X-Renewal-Token", str, "Tells workers apart that share a credential.", "header")
_ASKED_VERSION = re.compile(r';\s*version="?([^\s",;]+)', re.IGNORECASE)


async def _negotiate(request: HttpRequest) -> None:
    """State this API's version in the answer, and refuse a request that accepts only other major versions."""
    request.scope["state"][RESPONSE_HEADERS]["x-api-version"] = VERSION
    asked = _ASKED_VERSION.findall(request.headers.get("accept", ""))
    major_versions = [version.partition(".")[0] for version in asked]
    if asked and VERSION not in major_versions:
        raise ApiError(406, f"version {asked[0][:20]} of this API does not exist", supportedVersions=[VERSION])


FOR_WORKERS: dict[str, Any] = {"access": Access.WORKER, "before_request": _negotiate}


def node_id(orchestrator_id: str | None) -> str:
    """Return the node id for a worker's name, or "" if it gave none."""
    return tenant_named(orchestrator_id) if orchestrator_id else ""


def count(request: HttpRequest, node: str, what: Rate) -> None:
    """Count the request against the worker's rate limit, and report that limit in the answer's headers."""
    request.scope["state"][RESPONSE_HEADERS] |= context_of(request).jobs.count(identify(request), node, what)


async def job_and_worker(
    request: HttpRequest, job_id: str, *, named: str | None = None, token: str = ""
) -> tuple[Workload, Worker]:
    """Return a remote job, and the worker that the request is from.

    `named` and `token` are the worker's name and its lease's token if the body has them. Otherwise they come from the
    query and a header. A request need give neither.
    """
    caller = identify(request)
    node = node_id(named or request.query_params.get("orchestratorId"))
    worker = Worker(caller.principal.actor, node, token or request.headers.get(LEASE_TOKEN.name, ""))
    return await context_of(request).jobs.load(caller.tenant, job_id), worker
