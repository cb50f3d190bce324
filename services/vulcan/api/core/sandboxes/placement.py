"""The choice of a worker for a new sandbox.

The process that gets the request starts the sandbox itself if it can (see `creation`). Otherwise it asks the other
workers for their room, a few at a time and in random order. Among the first few of which any has room, it prefers one
with a warm machine, and then the emptiest.

Placement also notes which sandboxes are asked for, so that registered workers can be told what to start ahead of time.
"""

import asyncio
import random
import time
from collections import defaultdict
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from vulcan.api.core.sandboxes import vms
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.machine.demand import MAX_KINDS, Demand
from vulcan_events import image as images
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Survey, Vacancy
from vulcan_events.log.stream import is_token
from vulcan_events.node import IDLE, Needs, Node, Shape, Shortage

_ASKED_AT_ONCE = 8
_MAX_TENANTS_WITH_DEMAND = 200


class SandboxOrder(Struct, frozen=True):
    """A validated request for a sandbox."""

    tenant: str
    # The virtualization in here is an isolation, or `auto`.
    shape: Shape
    # If this is empty, any hardware will do.
    hardware_sku: str


class Place(Struct, frozen=True):
    """A worker to send a client to, with the id of a warm machine there if it has one."""

    node: Node
    local_vm_id: str = ""


class Availability(Struct, frozen=True):
    """The totals of the workers that serve every tenant."""

    workers: int
    live_sandboxes: int
    free_slots: int
    warm: list[Shape]


class _Offer(Struct, frozen=True):
    place: Place
    free_slots: int
    # This says what the node lacks for the sandbox, and is None if it has room.
    shortage: Shortage | None


class Placement:
    def __init__(self, log: Log, router: Router) -> None:
        self._log = log
        self._router = router
        # The tenant that asked longest ago comes first. Each API node sees only its own share of the requests.
        self._demand_by_tenant: dict[str, dict[SandboxOrder, Demand]] = {}

    def workers(self, tenant: str, hardware_sku: str = "") -> list[Node]:
        """Return the live nodes that take this tenant's sandboxes, or for "" those that take every tenant's."""
        now = datetime.now(UTC)
        able = [node for node in self._log.nodes.serving(tenant) if node.sandbox_slots and node.takes_work(now)]
        return [node for node in able if hardware_sku in ("", node.hardware_sku)]

    def demand_for(self, worker: Node) -> dict[Shape, float]:
        """Return how much each shape is wanted of a worker. A tenant's worker learns nothing of other tenants."""
        tenants = [worker.tenant] if worker.tenant else list(self._demand_by_tenant)
        wanted: dict[Shape, float] = defaultdict(float)
        for tenant in tenants:
            for order, demand in self._demand_by_tenant.get(tenant, {}).items():
                if order.hardware_sku in ("", worker.hardware_sku):
                    wanted[order.shape] += demand.now(time.monotonic())
        return wanted

    async def needs(self, order: SandboxOrder) -> Needs | None:
        """Note the demand, and return what an executor needs for it, or None if only a registered worker might do."""
        self._note_demand(order)
        try:
            return self._route(order)
        except (ApiError, Unroutable):
            # A node may have joined, or been given an environment or an image, a moment ago.
            await self._log.current_nodes()
        try:
            return self._route(order)
        except (ApiError, Unroutable):
            if any(node.role != "executor" for node in self.workers(order.tenant, order.hardware_sku)):
                return None
            raise

    async def elsewhere(
        self, order: SandboxOrder, needs: Needs | None, here: str, shortage_here: Shortage | None
    ) -> Place:
        """Choose a worker other than the node `here`. If none has room, raise a 503 that says what one lacks."""
        await self._log.nodes.refresh()
        others = [node for node in self.workers(order.tenant, order.hardware_sku) if node.id != here]
        nodes = [node for node in others if _may_suit(node, needs)]
        random.shuffle(nodes)
        shortage = shortage_here
        for start in range(0, len(nodes), _ASKED_AT_ONCE):
            answers = await self._survey(nodes[start : start + _ASKED_AT_ONCE], order.tenant)
            offers = [_offer(node, vacancy, order, needs) for node, vacancy in answers]
            if usable := [offer for offer in offers if not offer.shortage]:
                return await self._reserve(max(usable, key=_preference).place, order.shape)
            if offers and not shortage:
                shortage = offers[0].shortage
        cause = f" On one, {shortage}." if shortage else ""
        # A shortage that names its own setting is not helped by a greater number of sandboxes.
        setting = "that setting" if shortage and shortage.setting else "VULCAN_MAX_LIVE_SANDBOXES"
        raise ApiError(503, f"no worker has room for the sandbox.{cause} Delete one, or raise {setting}")

    async def availability(self) -> Availability:
        """Ask the workers that serve every tenant what they run, have room for, and have warm."""
        await self._log.nodes.refresh()
        answers = await self._survey(self.workers(tenant=""), tenant="")
        return Availability(
            workers=len(answers),
            live_sandboxes=sum(_live_sandboxes(vacancy) for _, vacancy in answers),
            free_slots=sum(max(0, node.sandbox_slots - _live_sandboxes(vacancy)) for node, vacancy in answers),
            warm=[vm.shape for _, vacancy in answers for vm in vacancy.warm],
        )

    async def _survey(self, nodes: list[Node], tenant: str) -> list[tuple[Node, Vacancy]]:
        """Ask the nodes for their room, and return those that answer."""
        vacancies = await asyncio.gather(*(self._vacancy(node, tenant) for node in nodes))
        return [(node, vacancy) for node, vacancy in zip(nodes, vacancies, strict=True) if vacancy]

    async def _vacancy(self, node: Node, tenant: str) -> Vacancy | None:
        if node.role == "executor":
            return await self._log.dispatch.ask(node.id, Survey(tenant), Vacancy)
        return vms.vacancy(node)

    async def _reserve(self, place: Place, shape: Shape) -> Place:
        """Reserve a registered worker's warm machine for one client. An executor hands out its own."""
        if place.node.role == "executor" or not place.local_vm_id:
            return place
        return replace(place, local_vm_id=await vms.offer(self._log.nodes, place.node.id, shape))

    def _route(self, order: SandboxOrder) -> Needs:
        executors = [node for node in self.workers(order.tenant, order.hardware_sku) if node.role == "executor"]
        if not executors:
            what = f"with the hardware_sku {order.hardware_sku!r} " if order.hardware_sku else ""
            raise ApiError(503, f"no worker {what}takes sandboxes; an executor does if it has a VULCAN_LISTEN_ADDR")
        environments = {name for node in executors for name in node.environments}
        asked = _asked_needs(order.shape, environments)
        try:
            isolation = self._router.resolve(asked, executors)
        except Unroutable as error:
            if not is_token(order.shape.image):
                raise
            # The client may have meant an environment.
            names = ", ".join(sorted(environments)) or "none"
            raise Unroutable(f"{error}. Environments: {names}") from None
        return replace(asked, isolation=isolation, cpus=order.shape.cpu)

    def _note_demand(self, order: SandboxOrder) -> None:
        now = time.monotonic()
        earlier = self._demand_by_tenant.pop(order.tenant, {})
        recent = {each: demand for each, demand in earlier.items() if demand.now(now)}
        if order in recent or len(recent) < MAX_KINDS:
            recent.setdefault(order, Demand()).add(now)
        self._demand_by_tenant[order.tenant] = recent
        if len(self._demand_by_tenant) > _MAX_TENANTS_WITH_DEMAND:
            longest_silent = next(iter(self._demand_by_tenant))
            del self._demand_by_tenant[longest_silent]


def _asked_needs(shape: Shape, environments: set[str]) -> Needs:
    """Return a shape's needs before routing. Its image is an environment if there is one of that name."""
    plain = Needs(shape.virtualization, "bash", kind="sandbox")
    if shape.image in environments:
        return replace(plain, environment=shape.image)
    if not shape.image:
        return plain
    try:
        return replace(plain, runtime="oci", image=images.canonical(shape.image))
    except images.BadReference as error:
        raise BadRequest(f"image is no environment's name, and {error}") from None


def _may_suit(node: Node, needs: Needs | None) -> bool:
    """Return whether a worker is worth asking. A registered one does not say what it can run, so it always is."""
    if node.role != "executor":
        return True
    return needs is not None and node.meets(needs)


def _offer(node: Node, vacancy: Vacancy, order: SandboxOrder, needs: Needs | None) -> _Offer:
    shape = order.shape
    if needs and node.role == "executor":
        # An executor knows its warm machines by what routing has made of the request.
        shape = Shape(needs.isolation, needs.environment or needs.image or "", needs.cpus)
    warm_vm_id = next((vm.id for vm in vacancy.warm if vm.shape == shape), "")
    size = Needs(AUTO, runtime="", cpus=shape.cpu, mem_mb=shape.cpu * vacancy.sandbox_mem_mb_per_cpu, kind="sandbox")
    return _Offer(
        place=Place(node, warm_vm_id),
        free_slots=node.sandbox_slots - _live_sandboxes(vacancy),
        shortage=node.shortage(size, vacancy.load, vacancy.of_tenant),
    )


def _preference(offer: _Offer) -> tuple[bool, int]:
    has_warm_machine = bool(offer.place.local_vm_id)
    return has_warm_machine, offer.free_slots


def _live_sandboxes(vacancy: Vacancy) -> int:
    return vacancy.load.get("sandbox", IDLE).running
