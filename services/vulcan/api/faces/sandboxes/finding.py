"""From the id in a request's path to the sandbox: by a redirect to its worker, and there by owner or by signed URL."""

import re
from functools import partial
from typing import Annotated, Any

from litestar.params import PathParameter
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.core.context import NodeContext, node_context_of
from vulcan.api.core.sandboxes import finding
from vulcan.api.http import redirects
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.identity.caller import PRINCIPAL, Principal, Unauthenticated
from vulcan.api.http.inputs import Connection
from vulcan.api.http.signed_urls import SIGNED_PATH
from vulcan.sandbox.live import LiveSandbox

Id = Annotated[str, PathParameter(name="sandbox_id")]
# Every route below a sandbox has these options.
OWNED: dict[str, Any] = {"access": Access.USER}


def route_by_id(app: ASGIApp) -> ASGIApp:
    """Wrap an app so that a request for another worker's sandbox is redirected, and a signed URL names its caller.

    This must come before the gate. A broker then uses up no credential, so a single-use token is good at the worker.
    """

    async def routed(scope: Scope, receive: Receive, send: Send) -> None:
        sandbox_id = scope["path_params"].get("sandbox_id")
        if not sandbox_id:
            return await app(scope, receive, send)
        context: NodeContext = scope["litestar_app"].state.context
        signed = SIGNED_PATH.match(scope["raw_path"].decode("latin-1"))
        find_tenant = None if signed else partial(context.gate.tenant_of, scope)
        if url := await finding.worker_url(context, sandbox_id, find_tenant):
            redirect = redirects.same_request_at(url, scope)
            return await redirect(scope, receive, send)
        if signed:
            scope["state"][PRINCIPAL] = _bearer_of(signed, finding.local(context, sandbox_id))
        return await app(scope, receive, send)

    return routed


async def owned(connection: Connection, sandbox_id: str) -> LiveSandbox:
    """Return the caller's sandbox, which `route_by_id` has found to be on no other worker."""
    return await finding.owned(node_context_of(connection), identify(connection).tenant, sandbox_id)


def _bearer_of(signed: re.Match[str], sandbox: LiveSandbox | None) -> Principal:
    """Return the principal that a signed URL stands for, or refuse the URL."""
    if sandbox is None or not sandbox.has_signed(int(signed["port"]), int(signed["expires"]), signed["signature"]):
        raise Unauthenticated("this URL has expired, or is not one that its sandbox gave out")
    return Principal(tenant=sandbox.state.tenant, user="", scopes=frozenset({"user"}), actor="signed-url")
