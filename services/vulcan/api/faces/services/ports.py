"""Reaching a service's port: through the proxy on the node that runs it, to which an API node sends the request on."""

from litestar import asgi
from litestar.types import Receive, Scope, Send

from vulcan.api.core import forwarding
from vulcan.api.core.context import Context, node_context_of
from vulcan.api.faces.services.requests import OF_A_TENANT
from vulcan.api.http import proxy
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import identify
from vulcan.api.http.identity.caller import PRINCIPAL
from vulcan.api.http.inputs import Connection

_PROXY = "/services/{service_id:str}/proxy"
_PROXY_SEGMENTS = 3


@asgi([_PROXY, _PROXY + "/{path:path}"], **OF_A_TENANT, may_redirect=True, copy_scope=False)
async def proxy_to_service(scope: Scope, receive: Receive, send: Send) -> None:
    connection = Connection(scope)
    context = node_context_of(connection)
    tenant = identify(connection).tenant
    service_id = scope["path_params"]["service_id"]
    here = context.executor.service_port(tenant, service_id) if context.executor else None
    if here:
        machine, port = here
        await context.gate.use_token(scope)
        # Only a signed URL gives a request its principal before the gate, and its grant is one more segment.
        segments = _PROXY_SEGMENTS + 1 if PRINCIPAL in scope["state"] else _PROXY_SEGMENTS
        await proxy.forward(context, machine, port, segments, scope, receive, send)
        return
    await context.gate.use_token(scope, "redirect")
    # Only an API node can look up where a service runs.
    if not isinstance(context, Context):
        raise ApiError(502, f"Service '{service_id[:80]}' does not run on this node; ask the API again")
    node = await context.services.serving_node(tenant, service_id, here=context.node_id)
    onward = forwarding.send_on(context, node, scope)
    await onward(scope, receive, send)


ROUTES = [proxy_to_service]
