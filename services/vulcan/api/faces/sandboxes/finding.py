"""From a sandbox's id to the sandbox: by a redirect to its worker, and there by its owner or a signed URL."""

import re
from datetime import UTC, datetime
from typing import Annotated, Any

from litestar.params import PathParameter
from litestar.types import ASGIApp, Receive, Scope, Send

from vulcan.api.core import registrations
from vulcan.api.core.context import Context, context_of
from vulcan.api.http import redirects
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.identity.caller import PRINCIPAL, Principal, Unauthenticated
from vulcan.api.http.inputs import Connection
from vulcan.sandbox.live import LiveSandbox
from vulcan_events import sandbox as model
from vulcan_events.log.events import NotFound

Id = Annotated[str, PathParameter(name="sandbox_id")]
# What every route below a sandbox states.
OWNED: dict[str, Any] = {"access": Access.USER}
SIGNED_PATH = re.compile(
    r"/sandboxes/[\w-]+/proxy/(?P<port>[0-9]{1,5})/(?P<grant>~(?P<expires>[0-9]{1,12})\.(?P<signature>[^/]*))"
)


def route_by_id(app: ASGIApp) -> ASGIApp:
    """Before the gate: a broker spends no credential here, so that a single-use token is still good at the worker."""

    async def routed(scope: Scope, receive: Receive, send: Send) -> None:
        if sandbox_id := scope["path_params"].get("sandbox_id"):
            context = scope["litestar_app"].state.context
            if url := await _elsewhere(context, scope, sandbox_id):
                return await redirects.same_request_at(url, scope)(scope, receive, send)
            if signed := SIGNED_PATH.match(scope["raw_path"].decode("latin-1")):
                scope["state"][PRINCIPAL] = _bearer_of(
                    signed, context.executor and context.executor.sandbox(sandbox_id)
                )
        return await app(scope, receive, send)

    return routed


async def owned(connection: Connection, sandbox_id: str) -> LiveSandbox:
    context, tenant = context_of(connection), identify(connection).tenant
    sandbox = context.executor.sandbox(sandbox_id) if context.executor else None
    if sandbox and sandbox.state.tenant != tenant:
        raise ApiError(403, "the sandbox belongs to another tenant")
    if sandbox and not sandbox.is_ending:
        return sandbox
    if sandbox:
        await context.streams.pause(sandbox.gone, 3, clear=False)
    raise await _what_became_of(context, tenant, sandbox_id)


async def _elsewhere(context: Context, scope: Scope, sandbox_id: str) -> str:
    """Return the URL of the sandbox's worker, if that is another node and alive."""
    parsed, nodes, now = model.Id.parse(sandbox_id), context.log.nodes, datetime.now(UTC)
    if parsed is None or parsed.broker != context.settings.broker_id or parsed.worker == context.node_id:
        return ""
    # A registration may have changed a moment ago, through another API node.
    if not ((node := nodes.known.get(parsed.worker)) and node.role == "executor" and node.is_alive(now)):
        await nodes.refresh()
    if (node := nodes.known.get(parsed.worker)) and node.is_alive(now):
        return node.url
    if SIGNED_PATH.match(scope["raw_path"].decode("latin-1")):
        return ""
    # A client repeats its credential where it is sent, so only a worker's own tenant is ever sent there.
    node = nodes.known.get(registrations.sandbox_worker_id(parsed.worker, await context.gate.tenant_of(scope)))
    return node.url if node and node.is_alive(now) else ""


def _bearer_of(signed: re.Match[str], sandbox: LiveSandbox | None) -> Principal:
    if not (sandbox and sandbox.has_signed(int(signed["port"]), int(signed["expires"]), signed["signature"])):
        raise Unauthenticated("this URL has expired, or is not one that its sandbox gave out")
    return Principal(tenant=sandbox.state.tenant, user="", scopes=frozenset({"user"}), actor="signed-url")


async def _what_became_of(context: Context, tenant: str, sandbox_id: str) -> Exception:
    absent = NotFound("sandbox not found")
    try:
        kind, owner = await context.log.events.locate(sandbox_id)
        last = (await context.log.sandboxes.last(owner, sandbox_id)).fact()
    except NotFound:
        return absent
    if kind != model.KIND.name or isinstance(last, model.Destroyed):
        return absent
    if owner != tenant:
        return absent if isinstance(last, model.Expired) else ApiError(403, "the sandbox belongs to another tenant")
    if isinstance(last, model.Expired):
        return NotFound("sandbox not found: its lease has expired")
    if isinstance(last, model.Lost):
        return ApiError(410, f"the sandbox is lost: {last.error}")
    return ApiError(503, "the sandbox's worker does not answer for it")
