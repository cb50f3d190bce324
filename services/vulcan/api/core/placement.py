"""Which worker gets a new sandbox: this process if it has room, else one with a warm machine, else the emptiest."""

import asyncio
import random
import time
from collections import defaultdict
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from vulcan.api.core import registrations
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.catalog.routing import AUTO, Router, Unroutable
from vulcan.machine.demand import MAX_KINDS, Demand
from vulcan_events import image as images
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Survey, Vacancy
from vulcan_events.log.stream import is_token
from vulcan_events.node import IDLE, Needs, Node, Shape

_ASKED_AT_ONCE = 8
_TENANTS_REMEMBERED = 200


class Wish(Struct, frozen=True):
    tenant: str
    # Its virtualization is an isolation, or `auto`.
    shape: Shape
    hardware_sku: str


class Place(Struct, frozen=True):
    node: Node
    local_vm_id: str = ""


class _Offer(Struct, frozen=True):
    place: Place
    free_slots: int
    # What the node lacks for the sandbox, or "".
    shortage: str


class Placement:
    def __init__(self, log: Log, router: Router) -> None:
        self._log = log
        self._router = router
        # By tenant, for the workers that ask which machine to start. Each API node sees its share of the requests.
        self._demand: dict[str, dict[Wish, Demand]] = {}

    def workers(self, tenant: str, hardware_sku: str = "") -> list[Node]:
        """Return the live nodes that take this tenant's sandboxes, or for "" those that take every tenant's."""
        now = datetime.now(UTC)
        able = [node for node in self._log.nodes.serving(tenant) if node.sandbox_slots and node.takes_work(now)]
        return [node for node in able if hardware_sku in ("", node.hardware_sku)]

    def demand_for(self, worker: Node) -> dict[Shape, float]:
        """Return how much each shape is wanted of a worker. A tenant's worker learns nothing of other tenants."""
        wanted: dict[Shape, float] = defaultdict(float)
        for tenant in [worker.tenant] if worker.tenant else self._demand:
            for wish, demand in self._demand.get(tenant, {}).items():
                if wish.hardware_sku in ("", worker.hardware_sku):
                    wanted[wish.shape] += demand.now(time.monotonic())
        return wanted

    async def needs(self, wish: Wish) -> Needs | None:
        """What it takes on an executor. None where only a registered worker could have it."""
        self._note_demand(wish)
        try:
            return self._resolve(wish)
        except (ApiError, Unroutable):
            await self._log.current_nodes()
        try:
            return self._resolve(wish)
        except (ApiError, Unroutable):
            if any(node.role != "executor" for node in self.workers(wish.tenant, wish.hardware_sku)):
                return None
            raise

    async def elsewhere(self, wish: Wish, needs: Needs | None, here: str, shortage_here: str) -> Place:
        """Choose another node than `here`. If none has room, the 503 says what one of them lacks."""
        await self._log.nodes.refresh()
        others = [node for node in self.workers(wish.tenant, wish.hardware_sku) if node.id != here]
        nodes = [node for node in others if node.role != "executor" or (needs and node.meets(needs))]
        random.shuffle(nodes)
        shortage = shortage_here
        for start in range(0, len(nodes), _ASKED_AT_ONCE):
            asked = nodes[start : start + _ASKED_AT_ONCE]
            vacancies = await asyncio.gather(*(self.vacancy(node, wish.tenant) for node in asked))
            offers = [_offer(node, each, wish, needs) for node, each in zip(asked, vacancies, strict=True) if each]
            if usable := [offer for offer in offers if not offer.shortage]:
                place = max(usable, key=lambda offer: (bool(offer.place.local_vm_id), offer.free_slots)).place
                if place.node.role == "executor" or not place.local_vm_id:
                    return place
                return replace(place, local_vm_id=await registrations.offer_vm(self._log, place.node.id, wish.shape))
            if offers and not shortage:
                shortage = offers[0].shortage
        cause = f" On one, {shortage}." if shortage else ""
        raise ApiError(
            503, f"no worker has room for the sandbox.{cause} Delete one, or raise VULCAN_MAX_LIVE_SANDBOXES"
        )

    async def vacancy(self, node: Node, tenant: str = "") -> Vacancy | None:
        if node.role == "executor":
            return await self._log.dispatch.ask(node.id, Survey(tenant), Vacancy)
        return registrations.vacancy(node)

    def _resolve(self, wish: Wish) -> Needs:
        shape, nodes = (
            wish.shape,
            [node for node in self.workers(wish.tenant, wish.hardware_sku) if node.role == "executor"],
        )
        if not nodes:
            what = f"with the hardware_sku {wish.hardware_sku!r} " if wish.hardware_sku else ""
            raise ApiError(503, f"no worker {what}takes sandboxes; an executor does if it has a VULCAN_LISTEN_ADDR")
        asked = Needs(shape.virtualization, "bash", kind="sandbox")
        environments = {name for node in nodes for name in node.environments}
        if shape.image in environments:
            asked = replace(asked, environment=shape.image)
        elif shape.image:
            asked = replace(asked, runtime="oci", image=_reference(shape.image))
        try:
            return replace(asked, isolation=self._router.resolve(asked, nodes), cpus=shape.cpu)
        except Unroutable as error:
            names = ", ".join(sorted(environments)) or "none"
            raise Unroutable(f"{error}" + (f". Environments: {names}" if is_token(shape.image) else "")) from None

    def _note_demand(self, wish: Wish) -> None:
        now = time.monotonic()
        recent = {each: demand for each, demand in self._demand.pop(wish.tenant, {}).items() if demand.now(now)}
        if wish in recent or len(recent) < MAX_KINDS:
            recent.setdefault(wish, Demand()).add(now)
        self._demand[wish.tenant] = recent
        if len(self._demand) > _TENANTS_REMEMBERED:
            del self._demand[next(iter(self._demand))]


def _offer(node: Node, vacancy: Vacancy, wish: Wish, needs: Needs | None) -> _Offer:
    shape = wish.shape
    if needs and node.role == "executor":
        shape = Shape(needs.isolation, needs.environment or needs.image or "", needs.cpus)
    size = Needs(AUTO, "", cpus=shape.cpu, mem_mb=shape.cpu * vacancy.sandbox_mem_mb_per_cpu, kind="sandbox")
    return _Offer(
        place=Place(node, next((vm.id for vm in vacancy.warm if vm.shape == shape), "")),
        free_slots=node.sandbox_slots - vacancy.load.get("sandbox", IDLE).running,
        shortage=node.shortage(size, vacancy.load, vacancy.of_tenant),
    )


def _reference(image: str) -> str:
    try:
        return images.canonical(image)
    except images.BadReference as error:
        raise BadRequest(f"image is no environment's name, and {error}") from None
