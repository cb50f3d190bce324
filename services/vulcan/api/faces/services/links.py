"""Signed URLs of a service's port, for a browser, which can send neither a credential nor `X-Tenant-ID`.

A service outlives its instances and moves between nodes. So its URLs are signed with the keys that seal secrets, which
the nodes of a cluster share, and not with a key of one machine's as a sandbox's are.
"""

import time
from datetime import UTC, datetime

from litestar import get
from litestar.types import ASGIApp, Receive, Scope, Send
from msgspec import Struct

from vulcan.api.core.context import Context, NodeContext, context_of
from vulcan.api.faces.services.requests import OF_A_TENANT, Id
from vulcan.api.http import public_url, signed_urls
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import identify
from vulcan.api.http.identity.caller import PRINCIPAL, Unauthenticated
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import Contract
from vulcan_events.service import Service

_MAX_VALIDITY_S = 30 * 24 * 3600


class ServiceUrl(Struct):
    service_id: str
    url: str
    expires_at: datetime


@get(
    "/services/{service_id:str}/url",
    **OF_A_TENANT,
    contract=Contract({200: ServiceUrl}, parameters=[signed_urls.EXPIRES_IN]),
)
async def get_service_url(request: HttpRequest, service_id: Id) -> ServiceUrl:
    """Get a signed URL of the service's port, which needs no credential and opens in a browser."""
    context = context_of(request)
    tenant = identify(request).tenant
    expires = round(time.time() + signed_urls.validity_s(request, _MAX_VALIDITY_S))
    service = (await context.services.get(tenant, service_id)).state
    if not service.release.port:
        raise ApiError(404, f"Service '{service_id}' declares no port")
    key_id, signature = context.admission.sealing.sign(_claim(tenant, service_id, expires))
    await _require_key_at_its_node(context, service, key_id)
    base_url = public_url.of(request.scope, context.settings)
    url = f"{base_url}/services/{service_id}/proxy/~{tenant}.{expires}.{signature}/"
    return ServiceUrl(service_id, url, datetime.fromtimestamp(expires, UTC))


def admit_signed(app: ASGIApp) -> ASGIApp:
    """Wrap an app so that a service's signed URL names its caller, or is refused. This must come before the gate."""

    async def admitted(scope: Scope, receive: Receive, send: Send) -> None:
        service_id = scope["path_params"].get("service_id")
        if service_id and (signed := signed_urls.SERVICE_PATH.match(scope["raw_path"].decode("latin-1"))):
            context: NodeContext = scope["litestar_app"].state.context
            expires = int(signed["expires"])
            claim = _claim(signed["tenant"], service_id, expires)
            if not context.admission.sealing.has_signed(claim, signed["signature"]) or time.time() >= expires:
                raise Unauthenticated("this URL has expired or is not valid; `vulcan service url` gives a new one")
            scope["state"][PRINCIPAL] = signed_urls.bearer(signed["tenant"])
        await app(scope, receive, send)

    return admitted


def _claim(tenant: str, service_id: str, expires: int) -> str:
    return f"service {tenant} {service_id} {expires}"


async def _require_key_at_its_node(context: Context, service: Service, key_id: str) -> None:
    """Refuse to give out a URL that the node which runs the service could not verify."""

    def lacks_key() -> bool:
        node = context.log.nodes.known.get(service.node_id)
        return service.claimed and node is not None and key_id not in node.key_ids

    if service.node_id == context.node_id or not lacks_key():
        return
    # The key may have been made a moment ago.
    await context.log.current_nodes()
    if lacks_key():
        message = f"the node {service.node_id} could not verify a signed URL: give it this VULCAN_SECRET_KEYS_FILE"
        raise ApiError(409, message, code="key_not_shared")


ROUTES = [get_service_url]
