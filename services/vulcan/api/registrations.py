"""Workers that are not on NATS. Each is a node whose lease and machines the API keeps for it."""

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime

from msgspec.structs import replace

from vulcan.demand import allocate
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Vacancy
from vulcan_events.node import Node, Shape, Use, Vm

MAX_VMS = 1000
# A machine that is neither reported ready nor claimed within this time is forgotten.
_PROMISE_S = {"starting": 300, "offered": 60}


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
