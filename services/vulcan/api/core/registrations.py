"""Workers that are not on NATS, and so cannot announce themselves. The API records a node for each of them.

There are two kinds: remote workers, which poll for remote jobs, and registered sandbox workers, whose commands are in
`sandboxes.workers`.
"""

from datetime import UTC, datetime, timedelta
from typing import Any

import msgspec

from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import tenant_named
from vulcan_events.log.nodes import Nodes
from vulcan_events.node import Node

# Each tenant may have this many workers of each kind. The operator's own are counted apart.
MAX_WORKERS = 1000
_REMOTE_WORKER_LEASE = timedelta(minutes=2)
_MAX_HEALTH_BYTES = 8 << 10


def sandbox_worker_id(name: str, tenant: str) -> str:
    """Return the node id of a sandbox worker. A tenant's is derived, so it can never stand in for another's."""
    return tenant_named(f"{name}@{tenant}/sandboxes") if tenant else name


async def make_room(nodes: Nodes, tenant: str, role: str) -> None:
    """Allow one more worker, if need be by forgetting the one that has been gone longest. Else raise a 429."""
    workers = [node for node in nodes.workers_of(tenant) if node.role == role]
    if len(workers) < MAX_WORKERS:
        return
    now = datetime.now(UTC)
    oldest = min(workers, key=lambda node: (node.is_alive(now), node.expires_at))
    if not await nodes.forget(oldest.id, silent_since=now):
        owner = "the tenant" if tenant else "the operator"
        raise ApiError(429, f"{owner} already has {MAX_WORKERS} live workers")


async def announce_remote_worker(
    nodes: Nodes, tenant: str, name: str, *, version: str, uptime_s: float, health: dict[str, Any], now: datetime
) -> None:
    """Record a remote worker's report on its health, which makes it one of its tenant's nodes for a while."""
    if len(msgspec.json.encode(health)) > _MAX_HEALTH_BYTES:
        raise ApiError(413, f"components and metrics exceed {_MAX_HEALTH_BYTES} bytes")
    # Two tenants may give their workers the same name.
    node_id = tenant_named(f"{name}@{tenant}")
    if node_id not in nodes.known:
        await make_room(nodes, tenant, "remote_worker")
    node = Node(
        id=node_id,
        hostname=name,
        version=version,
        state="ready",
        slots=0,
        cpus=0,
        mem_mb=0,
        backends=(),
        started_at=now - timedelta(seconds=uptime_s),
        expires_at=now + _REMOTE_WORKER_LEASE,
        lease_s=_REMOTE_WORKER_LEASE.total_seconds(),
        role="remote_worker",
        tenant=tenant,
        health=health,
    )
    await nodes.announce(node)
    await nodes.refresh()
