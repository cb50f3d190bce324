"""Reaching a service's port."""

from datetime import UTC, datetime

from litestar import asgi
from litestar.types import Receive, Scope, Send

from vulcan.api.core.context import Context, NodeContext, context_of
from vulcan.api.faces.services.deployments import OF_A_TENANT, existing
from vulcan.api.http import proxy, redirects
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import identify
from vulcan.api.http.inputs import Connection

_PROXY = "/services/{service_id:str}/proxy"


@asgi([_PROXY, _PROXY + "/{path:path}"], **OF_A_TENANT, may_redirect=True, copy_scope=False)
async def proxy_to_service(scope: Scope, receive: Receive, send: Send) -> None:
    connection = Connection(scope)
    context = context_of(connection)
    tenant = identify(connection).tenant
    service_id = scope["path_params"]["service_id"]
    if here := context.executor and context.executor.service_port(tenant, service_id):
        await context.gate.spend(scope)
        await proxy.forward(context, *here, 3, scope, receive, send)
    else:
        await context.gate.spend(scope, "redirect")
        await redirects.same_request_at(await _elsewhere(context, tenant, service_id), scope)(scope, receive, send)


async def _elsewhere(context: NodeContext, tenant: str, service_id: str) -> str:
    if not isinstance(context, Context):
        raise ApiError(502, f"Service '{service_id[:80]}' does not run on this node; ask the API again")
    service = (await existing(context, tenant, service_id)).state
    if not service.release.port:
        raise ApiError(404, f"Service '{service_id}' declares no port")
    node = context.log.nodes.known.get(service.node_id)
    if not (service.claimed and node and node.is_alive(datetime.now(UTC))) or node.id == context.node_id:
        raise ApiError(502, f"Service '{service_id}' is {'starting' if service.claimed else service.status}")
    if not node.url:
        raise ApiError(502, f"the node {node.id} that runs the service has no VULCAN_LISTEN_ADDR")
    return node.url


ROUTES = [proxy_to_service]
