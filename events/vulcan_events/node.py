"""The node: an executor or a registered worker, with what it can run, how much, and a lease that it renews.

A node is not an aggregate. Its state is simply its latest heartbeat, which is a `Node`. This module also has the
arithmetic of room, so that the scheduler, the API and the executor agree on what fits where.
"""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, Literal

from msgspec import Struct

from vulcan_events.envelope import Token
from vulcan_events.image import registry

WorkKind = Literal["workload", "sandbox", "service"]


class Capabilities(Struct, frozen=True, kw_only=True):
    """What one backend of a node can run."""

    isolation: str
    name: str
    runtimes: tuple[str, ...]
    # These tell people how the backend isolates and limits programs on this node.
    details: dict[str, str] = {}


class Venue(Struct, frozen=True):
    """A runtime on an isolation."""

    isolation: Token
    runtime: Token


class Needs(Struct, frozen=True):
    """What a node must have to run some work."""

    isolation: str
    runtime: str
    environment: str | None = None
    image: str | None = None
    cpus: int = 0
    mem_mb: int = 0
    # The id of the key that opens the work's sealed secrets.
    key_id: str | None = None
    kind: WorkKind = "workload"
    # Whether it has cases or a limit on its CPU time.
    is_judged: bool = False
    # Where its checker runs, on the same node.
    checker: Venue | None = None


class Use(Struct, frozen=True):
    """An amount of running work: how many items, and their CPUs and memory added up."""

    running: int = 0
    cpus: int = 0
    mem_mb: int = 0

    def plus(self, needs: Needs, times: int = 1) -> "Use":
        """Return this use with more work of these needs. A negative `times` takes work away."""
        return Use(self.running + times, self.cpus + times * needs.cpus, self.mem_mb + times * needs.mem_mb)


IDLE = Use()
# A load is the use of a node or a tenant, for each kind of work.
Load = Mapping[WorkKind, Use]


def total(load: Load) -> Use:
    """Return the use of all kinds of work together."""
    uses = load.values()
    return Use(sum(use.running for use in uses), sum(use.cpus for use in uses), sum(use.mem_mb for use in uses))


def long_lived(load: Load) -> Load:
    """Return the part of a load that will not end by itself soon, which is its sandboxes and services."""
    return {kind: use for kind, use in load.items() if kind != "workload"}


class Shape(Struct, frozen=True, order=True):
    """The sort of machine that a sandbox asks for. Sandboxes of one shape can use each other's warm machines."""

    virtualization: str
    image: str
    cpu: int


class Vm(Struct, frozen=True):
    """A machine that is, or may become, a sandbox."""

    id: str
    shape: Shape
    state: Literal["starting", "ready", "offered", "claimed"] = "ready"
    # When it entered that state.
    since: datetime | None = None


class Shortage(Struct, frozen=True):
    """What a node lacks for some work."""

    words: str
    # If one of the operator's shares is what stands in the way, this is its variable.
    setting: str = ""

    def __str__(self) -> str:
        return f"{self.words} ({self.setting})" if self.setting else self.words


class Shares(Struct, frozen=True, kw_only=True):
    """How much of a node its sandboxes and services may take, so that they leave room for others."""

    # This bounds all tenants together. The other fields bound each tenant.
    long_lived_mem_mb: int
    tenant_mem_mb: int
    tenant_sandboxes: int
    tenant_sandbox_cpus: int
    tenant_services: int

    def exceeded(self, needs: Needs, load: Load, of_tenant: Load) -> Shortage | None:
        """Return the share that one more sandbox or service would exceed, if there is one."""
        if total(long_lived(load)).mem_mb + needs.mem_mb > self.long_lived_mem_mb:
            words = f"sandboxes and services may take {self.long_lived_mem_mb} MB"
            return Shortage(words, "VULCAN_LONG_LIVED_MEM_PERCENT")

        # A tenant's only sandbox or service may be larger than its share, or large ones could never run.
        own = total(long_lived(of_tenant))
        if own.running and own.mem_mb + needs.mem_mb > self.tenant_mem_mb:
            words = f"one tenant's sandboxes and services may take {self.tenant_mem_mb} MB"
            return Shortage(words, "VULCAN_TENANT_LONG_LIVED_MEM_PERCENT")

        own_of_kind = of_tenant.get(needs.kind, IDLE)
        if needs.kind == "service":
            if own_of_kind.running >= self.tenant_services:
                words = f"one tenant may run {self.tenant_services} services"
                return Shortage(words, "VULCAN_TENANT_MAX_LIVE_SERVICES")
        elif own_of_kind.running >= self.tenant_sandboxes or own_of_kind.cpus + needs.cpus > self.tenant_sandbox_cpus:
            words = f"one tenant may have {self.tenant_sandboxes} sandboxes with {self.tenant_sandbox_cpus} CPUs in all"
            return Shortage(words, "VULCAN_TENANT_MAX_LIVE_SANDBOXES")
        return None


class Node(Struct, frozen=True, kw_only=True):
    """A node, as its latest heartbeat describes it."""

    id: Token
    hostname: str
    version: str
    state: Literal["ready", "draining", "stopped", "forgotten"]
    # These three bound the sum of its running workloads. Sandboxes and services share only the memory with them.
    slots: int
    cpus: int
    mem_mb: int
    backends: tuple[Capabilities, ...]
    started_at: datetime
    expires_at: datetime
    lease_s: float
    # An executor is on NATS. The others are known only by what they tell the API.
    role: Literal["executor", "sandbox_worker", "remote_worker"] = "executor"
    # An executor of an earlier release would ignore a workload's cases and its limit on CPU time.
    judges: bool = False
    environments: tuple[str, ...] = ()
    # The node has these images already, and may pull others from these registries.
    images: tuple[str, ...] = ()
    registries: tuple[str, ...] = ()
    # The ids of the keys with which it can open sealed secrets.
    key_ids: tuple[str, ...] = ()
    # Clients reach its sandboxes and services here.
    url: str = ""
    hardware_sku: str = ""
    sandbox_slots: int = 0
    sandbox_cpus: int = 0
    service_slots: int = 0
    # Without shares, one tenant's sandboxes and services may take all of the node.
    shares: Shares | None = None
    # The machines that a sandbox worker has reported.
    vms: tuple[Vm, ...] = ()
    # The only tenant that a worker serves, or "" if it serves all.
    tenant: str = ""
    # What a tenant's sandbox worker calls itself. Its `id` is derived from that, since tenants may choose the same.
    name: str = ""
    # A remote worker's latest report on itself.
    health: dict[str, Any] | None = None

    def meets(self, needs: Needs) -> bool:
        """Return whether the node could run this work if it had nothing else to do."""
        return (
            self.offers(needs.isolation, needs.runtime)
            and self.has_room(needs, load={}, of_tenant={})
            and (self.judges or not needs.is_judged)
            and (needs.checker is None or self.offers(needs.checker.isolation, needs.checker.runtime))
            and (needs.environment is None or needs.environment in self.environments)
            and (needs.key_id is None or needs.key_id in self.key_ids)
            and (needs.image is None or needs.image in self.images or registry(needs.image) in self.registries)
        )

    def offers(self, isolation: str, runtime: str) -> bool:
        """Return whether one of the node's backends runs this runtime under this isolation."""
        return any(backend.isolation == isolation and runtime in backend.runtimes for backend in self.backends)

    def capacity(self, kind: WorkKind) -> Use:
        """Return the most that the node's work of one kind may add up to."""
        if kind == "workload":
            return Use(self.slots, self.cpus, self.mem_mb)
        if kind == "sandbox":
            return Use(self.sandbox_slots, self.sandbox_cpus, self.mem_mb)
        service_cpus = self.cpus if self.service_slots else 0
        return Use(self.service_slots, service_cpus, self.mem_mb)

    def has_room(self, needs: Needs, load: Load, of_tenant: Load) -> bool:
        """Return whether this work fits beside `load`, of which `of_tenant` belongs to the work's tenant."""
        return not self.shortage(needs, load, of_tenant)

    def shortage(self, needs: Needs, load: Load, of_tenant: Load) -> Shortage | None:
        """Return what the node lacks for this work, or None if it has room. See `has_room`."""
        most = self.capacity(needs.kind)
        use = load.get(needs.kind, IDLE)
        if use.running >= most.running:
            return Shortage(f"all {most.running} of its {needs.kind} slots are taken")

        # Services mostly wait, so their CPUs are not added up.
        used_cpus = 0 if needs.kind == "service" else use.cpus
        if used_cpus + needs.cpus > most.cpus:
            free_cpus = max(0, most.cpus - used_cpus)
            return Shortage(f"{free_cpus} of its {most.cpus} CPUs are free, and {needs.cpus} are needed")

        used_mb = total(load).mem_mb
        if used_mb + needs.mem_mb > most.mem_mb:
            return Shortage(
                f"{max(0, most.mem_mb - used_mb)} of its {most.mem_mb} MB are free, and {needs.mem_mb} are needed; "
                f"sandboxes and services hold {total(long_lived(load)).mem_mb}"
            )

        if self.shares and needs.kind != "workload":
            return self.shares.exceeded(needs, load, of_tenant)
        return None

    def is_alive(self, now: datetime) -> bool:
        """Return whether the node has neither stopped nor let its lease run out."""
        return self.state in ("ready", "draining") and now < self.expires_at

    def takes_work(self, now: datetime) -> bool:
        """Return whether the node is alive and is not draining."""
        return self.state == "ready" and self.is_alive(now)

    def status(self, now: datetime) -> Literal["ready", "draining", "stopped", "lost"]:
        """Return its state as people see it: a node that fell silent without saying that it stopped is lost."""
        if self.state == "stopped" or self.state == "forgotten":
            return "stopped"
        return self.state if self.is_alive(now) else "lost"
