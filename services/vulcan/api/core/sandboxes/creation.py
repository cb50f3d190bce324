"""Creating a sandbox: in this process if it has room, and otherwise by sending the client to another worker."""

from collections.abc import Awaitable, Callable

from vulcan.api.core.context import NodeContext
from vulcan.api.core.sandboxes.placement import Place, SandboxOrder
from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity import Caller
from vulcan.sandbox import LocalExecutor, NoRoom
from vulcan.sandbox.live import LiveSandbox
from vulcan.telemetry import metrics
from vulcan_events.node import Needs

_MAX_PLACEMENT_RETRIES = 3

_retries = metrics.counter("vulcan_broker_placement_retry", "Sandboxes that were sent on by a worker without room.")


async def create(
    context: NodeContext,
    caller: Caller,
    order: SandboxOrder,
    *,
    ttl_s: int,
    redirects: int,
    use_token: Callable[[str], Awaitable[None]],
) -> LiveSandbox | Place:
    """Start the sandbox here and return it, or return the place to send the client to.

    `redirects` is how often the request has been redirected already. `use_token` uses up the caller's single-use token
    for a purpose, or for good with "". After a redirect the token must still be good at the next worker.
    """
    needs = await context.placement.needs(order)
    executor = context.executor
    shortage = None
    if executor and needs and _suits_this_node(context, order, needs):
        shortage = executor.shortage(caller.tenant, needs)
        if not shortage:
            await use_token("")
            return await _start_here(context, executor, caller, needs, ttl_s)
    if redirects > _MAX_PLACEMENT_RETRIES:
        raise ApiError(503, "no worker kept its room for the sandbox")
    place = await context.placement.elsewhere(order, needs, context.node_id, shortage)
    await use_token(f"redirect {redirects}")
    if redirects:
        _retries.inc()
    return place


def _suits_this_node(context: NodeContext, order: SandboxOrder, needs: Needs) -> bool:
    workers = context.placement.workers(order.tenant, order.hardware_sku)
    return any(node.id == context.node_id and node.meets(needs) for node in workers)


async def _start_here(
    context: NodeContext, executor: LocalExecutor, caller: Caller, needs: Needs, ttl_s: int
) -> LiveSandbox:
    quota = await context.gate.quotas.get(caller.tenant)
    try:
        return await executor.create_sandbox(caller.tenant, caller.origin, needs, ttl_s, has_quota=quota.limits_running)
    except NoRoom:
        raise ApiError(503, "another request took this worker's last room for a sandbox") from None
