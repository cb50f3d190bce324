"""The node: an executor, with what it can run, how much, and a lease that it renews."""

from collections.abc import Collection
from datetime import datetime
from typing import Literal

from msgspec import Struct

from vulcan_events.envelope import Token
from vulcan_events.image import registry


class Capabilities(Struct, frozen=True, kw_only=True):
    """One backend of a node."""

    isolation: str
    name: str
    runtimes: tuple[str, ...]
    # How it isolates and limits on this node, for people.
    details: dict[str, str] = {}


class Needs(Struct, frozen=True):
    """What a node must have to run a workload."""

    isolation: str
    runtime: str
    environment: str | None = None
    image: str | None = None
    cpus: int = 0
    mem_mb: int = 0
    # That opens its secrets.
    key_id: str | None = None


class Node(Struct, frozen=True, kw_only=True):
    id: Token
    hostname: str
    version: str
    state: Literal["ready", "draining", "stopped"]
    # What its running workloads may add up to.
    slots: int
    cpus: int
    mem_mb: int
    backends: tuple[Capabilities, ...]
    started_at: datetime
    expires_at: datetime
    lease_s: float
    environments: tuple[str, ...] = ()
    # The images that it holds, and the registries that it may pull others from.
    images: tuple[str, ...] = ()
    registries: tuple[str, ...] = ()
    key_ids: tuple[str, ...] = ()

    def meets(self, needs: Needs) -> bool:
        return (
            self.offers(needs.isolation, needs.runtime)
            and needs.cpus <= self.cpus
            and needs.mem_mb <= self.mem_mb
            and (needs.environment is None or needs.environment in self.environments)
            and (needs.key_id is None or needs.key_id in self.key_ids)
            and (needs.image is None or needs.image in self.images or registry(needs.image) in self.registries)
        )

    def has_room(self, needs: Needs, running: Collection[Needs]) -> bool:
        return (
            len(running) < self.slots
            and needs.cpus + sum(each.cpus for each in running) <= self.cpus
            and needs.mem_mb + sum(each.mem_mb for each in running) <= self.mem_mb
        )

    def offers(self, isolation: str, runtime: str) -> bool:
        return any(backend.isolation == isolation and runtime in backend.runtimes for backend in self.backends)

    def is_alive(self, now: datetime) -> bool:
        return self.state != "stopped" and now < self.expires_at

    def takes_work(self, now: datetime) -> bool:
        return self.state == "ready" and self.is_alive(now)
