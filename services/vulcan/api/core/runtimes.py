"""Which runtimes the cluster offers to workloads now."""

from datetime import UTC, datetime
from typing import NamedTuple

from vulcan import catalog
from vulcan_events.log import Log


class Offered(NamedTuple):
    runtime: catalog.Runtime
    # Nodes may have different toolchains. Both lists are sorted.
    versions: list[str]
    isolations: list[str]


async def on_offer(log: Log) -> list[Offered]:
    """Return each runtime that some live node runs, sorted by name."""
    nodes = await log.current_nodes()
    now = datetime.now(UTC)
    backends = [
        backend for node in nodes if node.role == "executor" and node.is_alive(now) for backend in node.backends
    ]
    offered = []
    for name in catalog.workload_runtimes():
        if able := [backend for backend in backends if name in backend.runtimes]:
            versions = {backend.details[name] for backend in able if backend.details.get(name)}
            isolations = {backend.isolation for backend in able}
            offered.append(Offered(catalog.runtime(name), sorted(versions), sorted(isolations)))
    return offered
