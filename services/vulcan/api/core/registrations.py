"""Workers that are not on NATS. Each is a node whose lease and machines the API keeps for it."""

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime

from msgspec.structs import replace

from vulcan.api.http.errors import ApiError
from vulcan.api.http.identity.caller import tenant_named
from vulcan.machine.demand import allocate
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Vacancy
from vulcan_events.log.nodes import Nodes
from vulcan_events.node import Node, Shape, Use, Vm

# Of each role, for each tenant. The operator's own count apart.
MAX_WORKERS = 1000
MAX_VMS = 1000
# Every process holds these in memory, and reads a worker's whole list again at each change.
MAX_VMS_OF_A_TENANT = 5000
# A machine that is neither reported ready nor claimed within this time is forgotten.
_PROMISE_S = {"starting": 300, "offered": 60}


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
        raise ApiError(429, f"{'the tenant' if tenant else 'the operator'} already has {MAX_WORKERS} live workers")


def require_room_for_vm(nodes: Nodes, worker: Node) -> None:
    if worker.tenant and sum(len(each.vms) for each in nodes.workers_of(worker.tenant)) >= MAX_VMS_OF_A_TENANT:
        raise ApiError(429, f"the tenant's workers already report {MAX_VMS_OF_A_TENANT} machines")


def vms(node: Node) -> list[Vm]:
    now = datetime.now(UTC)
    return [
        vm
        for vm in node.vms
        if vm.state not in _PROMISE_S or (vm.since and (now - vm.since).total_seconds() < _PROMISE_S[vm.state])
    ]


def vacancy(node: Node) -> Vacancy:
    taken = [vm for vm in vms(node) if vm.state in ("offered", "claimed")]
    warm = tuple(vm for vm in node.vms if vm.state == "ready")
    return Vacancy({"sandbox": Use(len(taken), sum(vm.shape.cpu for vm in taken))}, warm, 0, 0)


async def offer_vm(log: Log, node_id: str, shape: Shape) -> str:
    """The id of a ready machine, which no other client will be given, or ""."""
    offered = ""

    def offer(node: Node | None) -> Node | None:
        nonlocal offered
        offered = next((vm.id for vm in node.vms if (vm.shape, vm.state) == (shape, "ready")), "") if node else ""
        return with_vm(node, Vm(offered, shape, "offered", datetime.now(UTC))) if node and offered else None

    await log.nodes.change(node_id, offer)
    return offered


def with_vm(node: Node, vm: Vm) -> Node:
    others = [each for each in vms(node) if not vm.id or each.id != vm.id]
    # A new machine is the one that the worker was told to start.
    started = next((each for each in others if (each.shape, each.state) == (vm.shape, "starting")), None)
    if started and vm.id and all(each.id != vm.id for each in node.vms):
        others.remove(started)
    return replace(node, vms=(*others, vm)[-MAX_VMS:])


def without_vm(node: Node, vm_id: str) -> Node:
    return replace(node, vms=tuple(vm for vm in vms(node) if vm.id != vm_id))


def next_to_start(node: Node, demand: Mapping[Shape, float]) -> Shape | None:
    """By the same targets as an executor's pool, within the worker's cores and its number of sandboxes."""
    present = vms(node)
    free_cpus = node.sandbox_cpus - sum(vm.shape.cpu for vm in present)
    if len(present) >= node.sandbox_slots:
        return None
    warm = Counter(vm.shape for vm in present if vm.state in ("starting", "ready"))
    targets = allocate({shape: (weight, shape.cpu) for shape, weight in demand.items()}, node.sandbox_cpus)
    short = [shape for shape, target in targets.items() if warm[shape] < target and shape.cpu <= free_cpus]
    return min(short, key=lambda shape: (warm[shape], -demand[shape]), default=None)
