"""Which worker gets a new sandbox: this process if it has room, else one with a warm machine, else the emptiest."""

import asyncio
import random
import time
from collections import defaultdict
from datetime import UTC, datetime

from msgspec import Struct
from msgspec.structs import replace

from vulcan.api import registrations
from vulcan.api.errors import ApiError, BadRequest
from vulcan.demand import MAX_KINDS, Demand
from vulcan.routing import AUTO, Router, Unroutable
from vulcan_events import image as images
from vulcan_events.log import Log
from vulcan_events.log.dispatch import Survey, Vacancy
from vulcan_events.log.stream import is_token
from vulcan_events.node import IDLE, Needs, Node, Shape

_ASKED_AT_ONCE = 8


class Wish(Struct, frozen=True):
    # Its virtualization is an isolation, or `auto`.
    shape: Shape
    hardware_sku: str


class Place(Struct, frozen=True):
    node: Node
    local_vm_id: str = ""


class Placement:
    def __init__(self, log: Log, router: Router) -> None:
        self._log = log
        self._router = router
        # By hardware_sku, for the workers that ask which machine to start. Each API node sees its share.
        self.demand: dict[tuple[str, Shape], Demand] = defaultdict(Demand)

    def workers(self, hardware_sku: str = "") -> list[Node]:
        now = datetime.now(UTC)
        able = [node for node in self._log.nodes.known.values() if node.sandbox_slots and node.takes_work(now)]
        return [node for node in able if hardware_sku in ("", node.hardware_sku)]

    async def needs(self, wish: Wish) -> Needs | None:
        """What it takes on an executor. None where only a registered worker could have it."""
        if (wish.hardware_sku, wish.shape) in self.demand or self._make_room():
            self.demand[wish.hardware_sku, wish.shape].add(time.monotonic())
        try:
            return self._resolve(wish)
        except (ApiError, Unroutable):
            await self._log.current_nodes()
        try:
            return self._resolve(wish)
        except (ApiError, Unroutable):
            if any(node.role != "executor" for node in self.workers(wish.hardware_sku)):
                return None
            raise

    async def elsewhere(self, wish: Wish, needs: Needs | None, here: str) -> Place:
        await self._log.nodes.refresh()
        others = [node for node in self.workers(wish.hardware_sku) if node.id != here]
        nodes = [node for node in others if node.role != "executor" or (needs and node.meets(needs))]
        random.shuffle(nodes)
        for start in range(0, len(nodes), _ASKED_AT_ONCE):
            asked = nodes[start : start + _ASKED_AT_ONCE]
            vacancies = await asyncio.gather(*map(self.vacancy, asked))
            offers = [
                _offer(node, vacancy, wish, needs) for node, vacancy in zip(asked, vacancies, strict=True) if vacancy
            ]
            for _, place in sorted(filter(None, offers), key=lambda offer: offer[0], reverse=True):
                if place.node.role == "executor" or not place.local_vm_id:
                    return place
                return replace(place, local_vm_id=await registrations.offer_vm(self._log, place.node.id, wish.shape))
        raise ApiError(503, "no worker has room for the sandbox: delete one, or raise VULCAN_MAX_LIVE_SANDBOXES")

    async def vacancy(self, node: Node) -> Vacancy | None:
        if node.role == "executor":
            return await self._log.dispatch.ask(node.id, Survey(), Vacancy)
        return registrations.vacancy(node)

    def _resolve(self, wish: Wish) -> Needs:
        shape, nodes = wish.shape, [node for node in self.workers(wish.hardware_sku) if node.role == "executor"]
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

    def _make_room(self) -> bool:
        for key in [key for key, demand in self.demand.items() if not demand.now(time.monotonic())]:
            del self.demand[key]
        return len(self.demand) < MAX_KINDS


def _offer(node: Node, vacancy: Vacancy, wish: Wish, needs: Needs | None) -> tuple[tuple[bool, int], Place] | None:
    """With how good it is."""
    shape = wish.shape
    if needs and node.role == "executor":
        shape = Shape(needs.isolation, needs.environment or needs.image or "", needs.cpus)
    size = Needs(AUTO, "", cpus=shape.cpu, mem_mb=shape.cpu * vacancy.sandbox_mem_mb_per_cpu, kind="sandbox")
    if not node.has_room(size, vacancy.load):
        return None
    warm = next((vm.id for vm in vacancy.warm if vm.shape == shape), "")
    return (bool(warm), node.sandbox_slots - vacancy.load.get("sandbox", IDLE).running), Place(node, warm)


def _reference(image: str) -> str:
    try:
        return images.canonical(image)
    except images.BadReference as error:
        raise BadRequest(f"image is no environment's name, and {error}") from None
