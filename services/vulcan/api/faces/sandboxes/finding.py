"""From the id in a request's path to the sandbox: on to its worker, and there by owner or by signed URL."""

import re
from functools import partial
from typing import Annotated, Any

from litestar.params import PathParameter
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.core import forwarding
from vulcan.api.core.context import NodeContext, node_context_of
from vulcan.api.core.sandboxes import finding
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.identity.caller import CALLER, PRINCIPAL, Caller, Principal, Unauthenticated
from vulcan.api.http.inputs import Connection
from vulcan.api.http.signed_urls import SIGNED_PATH, bearer
from vulcan.sandbox.live import LiveSandbox
from vulcan_events.envelope import Origin

Id = Annotated[str, PathParameter(name="sandbox_id")]
# Every route below a sandbox has these options.
OWNED: dict[str, Any] = {"access": Access.USER}
_BAD_SIGNATURE = "this URL has expired, or is not one that its sandbox gave out"


def route_by_id(app: ASGIApp) -> ASGIApp:
    """Wrap an app so that a request for another worker's sandbox is sent there, and a signed URL names its caller.

    This must come before the gate. A broker then uses up no credential, so a single-use token is good at the worker.
    """

    async def routed(scope: Scope, receive: Receive, send: Send) -> None:
        sandbox_id = scope["path_params"].get("sandbox_id")
        if not sandbox_id:
            return await app(scope, receive, send)
        context: NodeContext = scope["litestar_app"].state.context
        signed = SIGNED_PATH.match(scope["raw_path"].decode("latin-1"))
        find_caller = None if signed else partial(context.gate.principal_of, scope)
        if worker := await finding.other_worker(context, sandbox_id, find_caller):
            onward = forwarding.send_on(context, worker, scope)
            if forwarding.relays(context, worker, scope):
                scope["state"][CALLER] = await _relayed_caller(context, scope, sandbox_id, is_signed=bool(signed))
                onward = context.buffers.middleware(onward)
            return await onward(scope, receive, send)
        if signed:
            scope["state"][PRINCIPAL] = _bearer_of(signed, finding.local(context, sandbox_id))
        return await app(scope, receive, send)

    return routed


async def owned(connection: Connection, sandbox_id: str) -> LiveSandbox:
    """Return the caller's sandbox, which `route_by_id` has found to be on no other worker."""
    return await finding.owned(node_context_of(connection), identify(connection).tenant, sandbox_id)


async def _relayed_caller(context: NodeContext, scope: Scope, sandbox_id: str, *, is_signed: bool) -> Caller:
    """Return the caller whose share of this node's streams and buffers a relayed request takes.

    The credential is checked here as well as at the worker, so that a failed login counts against the client's own
    address. Only the worker can check a signature.
    """
    if not is_signed:
        principal = await context.gate.principal_of(scope)
    elif owner := await finding.owner_of(context, sandbox_id):
        principal = bearer(owner)
    else:
        raise Unauthenticated(_BAD_SIGNATURE)
    return Caller(principal, Origin(principal.actor, None))


def _bearer_of(signed: re.Match[str], sandbox: LiveSandbox | None) -> Principal:
    """Return the principal that a signed URL stands for, or refuse the URL."""
    if sandbox is None or not sandbox.has_signed(int(signed["port"]), int(signed["expires"]), signed["signature"]):
        raise Unauthenticated(_BAD_SIGNATURE)
    return bearer(sandbox.state.tenant)
