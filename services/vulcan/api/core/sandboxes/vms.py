"""The machines of a registered worker, which the API tracks in that worker's node.

An executor answers for its own machines when it is asked. A registered worker cannot be asked, so it reports each
change. A machine is `starting` once the worker has been told to start it, `ready` once the worker says so, `offered`
once a client has been sent to it, and `claimed` while it is a sandbox.
"""

from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime

from msgspec.structs import replace

from vulcan.api.http.errors import ApiError
from vulcan.machine.demand import allocate
from vulcan_events.log.dispatch import Vacancy
from vulcan_events.log.nodes import Nodes
from vulcan_events.node import Node, Shape, Use, Vm

MAX_VMS_OF_A_WORKER = 1000
# Every process has these in memory, and reads a worker's whole list again at each change.
MAX_VMS_OF_A_TENANT = 5000
# A machine that stays longer than this in one of these states is forgotten.
_PATIENCE_S = {"starting": 300, "offered": 60}


def require_room(nodes: Nodes, worker: Node) -> None:
    """Raise a 429 if the worker's tenant may report no further machine. The operator's workers have no such bound."""
    if not worker.tenant:
        return
    if sum(len(each.vms) for each in nodes.workers_of(worker.tenant)) >= MAX_VMS_OF_A_TENANT:
        raise ApiError(429, f"the tenant's workers already report {MAX_VMS_OF_A_TENANT} machines")


def has_vm(worker: Node, vm_id: str) -> bool:
    return any(vm.id == vm_id for vm in worker.vms)


def vacancy(worker: Node) -> Vacancy:
    """Return what the worker would answer if it could be asked for its load and its warm machines."""
    taken = [vm for vm in _current(worker) if vm.state in ("offered", "claimed")]
    use = Use(len(taken), sum(vm.shape.cpu for vm in taken))
    warm = tuple(vm for vm in worker.vms if vm.state == "ready")
    return Vacancy(load={"sandbox": use}, warm=warm, sandbox_mem_mb_per_cpu=0, atom_count=0)


async def offer(nodes: Nodes, node_id: str, shape: Shape) -> str:
    """Reserve a ready machine of this shape, so that no other client is given it. Return its id, or "" if none is."""
    offered_id = ""

    def reserve(worker: Node | None) -> Node | None:
        nonlocal offered_id
        # This runs again after a conflict, and must then forget its earlier choice.
        offered_id = ""
        if worker is None:
            return None
        offered_id = next((vm.id for vm in worker.vms if vm.shape == shape and vm.state == "ready"), "")
        if not offered_id:
            return None
        return with_vm(worker, Vm(offered_id, shape, "offered", datetime.now(UTC)))

    await nodes.change(node_id, reserve)
    return offered_id


def with_vm(worker: Node, vm: Vm) -> Node:
    """Return the worker with `vm` last in its list, in place of what it knew of it. A starting machine has no id."""
    others = _current(worker)
    if vm.id:
        others = [each for each in others if each.id != vm.id]
    if vm.id and not has_vm(worker, vm.id):
        # A new machine is taken to be one that the worker was told to start.
        starting = next((each for each in others if each.shape == vm.shape and each.state == "starting"), None)
        if starting:
            others.remove(starting)
    return replace(worker, vms=(*others, vm)[-MAX_VMS_OF_A_WORKER:])


def without_vm(worker: Node, vm_id: str) -> Node:
    return replace(worker, vms=tuple(vm for vm in _current(worker) if vm.id != vm_id))


def next_to_start(worker: Node, demand: Mapping[Shape, float]) -> Shape | None:
    """Return the shape of the machine that the worker should start next, if any.

    The targets are the same as for an executor's pool, within the worker's cores and its number of sandboxes.
    """
    present = _current(worker)
    if len(present) >= worker.sandbox_slots:
        return None
    free_cpus = worker.sandbox_cpus - sum(vm.shape.cpu for vm in present)
    warm = Counter(vm.shape for vm in present if vm.state in ("starting", "ready"))
    targets = allocate({shape: (weight, shape.cpu) for shape, weight in demand.items()}, worker.sandbox_cpus)
    lacking = [shape for shape, target in targets.items() if warm[shape] < target and shape.cpu <= free_cpus]
    return min(lacking, key=lambda shape: (warm[shape], -demand[shape]), default=None)


def _current(worker: Node) -> list[Vm]:
    now = datetime.now(UTC)
    return [vm for vm in worker.vms if not _is_overdue(vm, now)]


def _is_overdue(vm: Vm, now: datetime) -> bool:
    if vm.state not in _PATIENCE_S:
        return False
    return vm.since is None or (now - vm.since).total_seconds() >= _PATIENCE_S[vm.state]
