"""The node: an executor or a registered worker, with what it can run, how much, and a lease that it renews."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from msgspec import Struct

from vulcan_events.envelope import Token
from vulcan_events.image import registry

WorkKind = Literal["workload", "sandbox", "service"]


class Capabilities(Struct, frozen=True, kw_only=True):
    """One backend of a node."""

    isolation: str
    name: str
    runtimes: tuple[str, ...]
    # How it isolates and limits on this node, for people.
    details: dict[str, str] = {}


class Needs(Struct, frozen=True):
    """What a node must have to run some work."""

    isolation: str
    runtime: str
    environment: str | None = None
    image: str | None = None
    cpus: int = 0
    mem_mb: int = 0
    # That opens its secrets.
    key_id: str | None = None
    kind: WorkKind = "workload"


class Use(Struct, frozen=True):
    """What some running work adds up to."""

    running: int = 0
    cpus: int = 0
    mem_mb: int = 0

    def plus(self, needs: Needs, times: int = 1) -> "Use":
        return Use(self.running + times, self.cpus + times * needs.cpus, self.mem_mb + times * needs.mem_mb)


IDLE = Use()
Load = Mapping[WorkKind, Use]


def total(load: Load) -> Use:
    uses = load.values()
    return Use(sum(use.running for use in uses), sum(use.cpus for use in uses), sum(use.mem_mb for use in uses))


def lasting(load: Load) -> Load:
    """What will not end by itself soon."""
    return {kind: use for kind, use in load.items() if kind != "workload"}


class Shape(Struct, frozen=True, order=True):
    """Sandboxes of one shape can use each other's warm machines."""

    virtualization: str
    image: str
    cpu: int


class Vm(Struct, frozen=True):
    """A machine that is, or may become, a sandbox."""

    id: str
    shape: Shape
    state: Literal["starting", "ready", "offered", "claimed"] = "ready"
    since: datetime | None = None


class Node(Struct, frozen=True, kw_only=True):
    id: Token
    hostname: str
    version: str
    state: Literal["ready", "draining", "stopped"]
    # What its running workloads may add up to. Sandboxes and services share only the memory with them.
    slots: int
    cpus: int
    mem_mb: int
    backends: tuple[Capabilities, ...]
    started_at: datetime
    expires_at: datetime
    lease_s: float
    # An executor is on NATS. The others are known only by what they tell the API.
    role: Literal["executor", "sandbox_worker", "remote_worker"] = "executor"
    environments: tuple[str, ...] = ()
    # The images that it holds, and the registries that it may pull others from.
    images: tuple[str, ...] = ()
    registries: tuple[str, ...] = ()
    key_ids: tuple[str, ...] = ()
    # Where clients reach its sandboxes and services.
    url: str = ""
    hardware_sku: str = ""
    sandbox_slots: int = 0
    sandbox_cpus: int = 0
    service_slots: int = 0
    # As a sandbox worker has reported them.
    vms: tuple[Vm, ...] = ()
    # Of a remote worker: whose it is, and its latest report.
    tenant: str = ""
    health: dict[str, Any] | None = None

    def meets(self, needs: Needs) -> bool:
        return (
            self.offers(needs.isolation, needs.runtime)
            and self.has_room(needs, {})
            and (needs.environment is None or needs.environment in self.environments)
            and (needs.key_id is None or needs.key_id in self.key_ids)
            and (needs.image is None or needs.image in self.images or registry(needs.image) in self.registries)
        )

    def capacity(self, kind: WorkKind) -> Use:
        if kind == "workload":
            return Use(self.slots, self.cpus, self.mem_mb)
        if kind == "sandbox":
            return Use(self.sandbox_slots, self.sandbox_cpus, self.mem_mb)
        return Use(self.service_slots, self.cpus if self.service_slots else 0, self.mem_mb)

    def has_room(self, needs: Needs, load: Load) -> bool:
        most, use = self.capacity(needs.kind), load.get(needs.kind, IDLE)
        return (
            use.running < most.running
            # Services mostly wait, so their CPUs are not added up.
            and needs.cpus + (0 if needs.kind == "service" else use.cpus) <= most.cpus
            and needs.mem_mb + sum(each.mem_mb for each in load.values()) <= most.mem_mb
        )

    def offers(self, isolation: str, runtime: str) -> bool:
        return any(backend.isolation == isolation and runtime in backend.runtimes for backend in self.backends)

    def is_alive(self, now: datetime) -> bool:
        return self.state != "stopped" and now < self.expires_at

    def takes_work(self, now: datetime) -> bool:
        return self.state == "ready" and self.is_alive(now)
