"""From a sandbox's id to the sandbox: which worker has it, and what became of it if none does."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime

from vulcan.api.core import registrations
from vulcan.api.core.context import NodeContext
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import Principal
from vulcan.sandbox.live import LiveSandbox
from vulcan_events import sandbox as model
from vulcan_events.log.errors import NotFound
from vulcan_events.node import Node

# A request for a sandbox that is ending waits this long for the log to say how it ended.
_ENDING_PATIENCE_S = 3


def local(context: NodeContext, sandbox_id: str) -> LiveSandbox | None:
    """Return the sandbox if it lives in this process, whoever owns it."""
    return context.executor.sandbox(sandbox_id) if context.executor else None


async def owned(context: NodeContext, tenant: str, sandbox_id: str) -> LiveSandbox:
    """Return a sandbox of the tenant's that runs in this process. Otherwise raise an error that says why not."""
    if sandbox := local(context, sandbox_id):
        if sandbox.state.tenant != tenant:
            raise _foreign()
        if not sandbox.is_ending:
            return sandbox
        await context.streams.pause(sandbox.gone, _ENDING_PATIENCE_S, clear=False)
    raise await _explain_absence(context, tenant, sandbox_id)


async def other_worker(
    context: NodeContext, sandbox_id: str, find_caller: Callable[[], Awaitable[Principal]] | None
) -> Node | None:
    """Return the sandbox's worker if that is another node, is alive and listens.

    `find_caller` is called only if none of the operator's nodes has the worker's name, to look among the caller's own
    workers. It is None for a request that has no credential.
    """
    parsed = model.Id.parse(sandbox_id)
    if parsed is None or parsed.broker != context.settings.broker_id or parsed.worker == context.node_id:
        return None
    nodes = context.log.nodes
    now = datetime.now(UTC)

    def alive(node_id: str) -> Node | None:
        known = nodes.known.get(node_id)
        return known if known and known.is_alive(now) else None

    node = alive(parsed.worker)
    if node is None or node.role != "executor":
        # A registration may have changed a moment ago, through another API node.
        await nodes.refresh()
        node = alive(parsed.worker)
    if node is None and find_caller:
        # A client repeats its credential where it is sent, so only a worker's own tenant is ever sent there.
        caller = await find_caller()
        node = alive(registrations.sandbox_worker_id(parsed.worker, caller.tenant))
    return node if node and node.url else None


async def owner_of(context: NodeContext, sandbox_id: str) -> str:
    """Return the tenant of a sandbox on any executor, or "" if there never was such a sandbox."""
    try:
        _, tenant = await context.log.events.locate(sandbox_id, model.KIND.name)
    except NotFound:
        return ""
    return tenant


async def _explain_absence(context: NodeContext, tenant: str, sandbox_id: str) -> Exception:
    """Return the error for a sandbox that is not here, by the last event that the log has for it."""
    absent = NotFound("sandbox not found")
    try:
        kind, owner = await context.log.events.locate(sandbox_id)
        last_event = await context.log.sandboxes.last(owner, sandbox_id)
    except NotFound:
        return absent
    last = last_event.fact()
    if kind != model.KIND.name or isinstance(last, model.Destroyed):
        return absent
    if owner != tenant:
        return absent if isinstance(last, model.Expired) else _foreign()
    if isinstance(last, model.Expired):
        return NotFound("sandbox not found: its lease has expired")
    if isinstance(last, model.Lost):
        return ApiError(410, f"the sandbox is lost: {last.error}")
    return ApiError(503, "the sandbox's worker does not answer for it")


def _foreign() -> ApiError:
    return ApiError(403, "the sandbox belongs to another tenant")
