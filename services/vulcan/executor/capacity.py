"""How much work a node takes, and how large its sandboxes are, as these follow from its settings and its hardware."""

import os
from typing import NamedTuple

from msgspec.structs import replace

from vulcan.server.settings import MIN_MEM_MB, Settings
from vulcan_events.node import Shares
from vulcan_events.program import Limits

# A guest with this much fits a microVM of 2 GiB.
_MAX_DEFAULT_MB_PER_CPU = 1536
_DEFAULT_SERVICES_OF_A_TENANT = 64


class Slots(NamedTuple):
    """How many of something a node has, and how many of those one tenant may take."""

    node: int
    tenant: int


def workload_cpus(settings: Settings) -> int:
    """Return what the CPUs of the node's running workloads may add up to."""
    return settings.node_cpus or max(settings.max_concurrency, _cores())


def sandbox_slots(settings: Settings) -> Slots:
    return _slots(settings.max_live_sandboxes, settings.tenant_max_live_sandboxes, default_of_tenant=_cores())


def service_slots(settings: Settings) -> Slots:
    return _slots(
        settings.max_live_services, settings.tenant_max_live_services, default_of_tenant=_DEFAULT_SERVICES_OF_A_TENANT
    )


def sandbox_cpus(settings: Settings) -> Slots:
    """Return what the CPUs of sandboxes may add up to. One sandbox may always have every core."""
    slots = sandbox_slots(settings)
    cores = _cores()
    return Slots(node=max(cores, slots.node), tenant=max(cores, slots.tenant))


def sandbox_limits(settings: Settings, cpus: int) -> Limits:
    """Return the limits of a sandbox with this many CPUs."""
    mem_mb = cpus * _sandbox_mb_per_cpu(settings)
    # A sandbox's files are in its memory, and its disk should run out first.
    disk_mb = min(settings.sandbox_disk_mb, mem_mb * 2 // 3)
    return replace(settings.default_limits(), cpus=cpus, mem_mb=mem_mb, disk_mb=disk_mb)


def shares(settings: Settings) -> Shares:
    """Return how much of the node its sandboxes and services may take, in all and for one tenant."""
    long_lived_mb = settings.node_mem_mb * settings.long_lived_mem_percent // 100
    if settings.long_lived_mem_percent < 100:
        # Even a small node keeps room for one workload of the default size.
        beside_a_workload_mb = max(0, settings.node_mem_mb - settings.default_mem_mb)
        long_lived_mb = min(long_lived_mb, beside_a_workload_mb)
    return Shares(
        long_lived_mem_mb=long_lived_mb,
        tenant_mem_mb=settings.node_mem_mb * settings.tenant_long_lived_mem_percent // 100,
        tenant_sandboxes=sandbox_slots(settings).tenant,
        tenant_sandbox_cpus=sandbox_cpus(settings).tenant,
        tenant_services=service_slots(settings).tenant,
    )


def _sandbox_mb_per_cpu(settings: Settings) -> int:
    if settings.sandbox_mem_mb:
        return settings.sandbox_mem_mb
    # By default, a tenant's sandboxes divide half of the node's memory by CPU.
    share_mb = settings.node_mem_mb // 2 // sandbox_cpus(settings).tenant
    return max(MIN_MEM_MB, min(_MAX_DEFAULT_MB_PER_CPU, share_mb))


def _slots(of_node: int | None, of_tenant: int | None, *, default_of_tenant: int) -> Slots:
    """Fill in the numbers that the operator has not set.

    By default a node has twice what one tenant may take. If only the node's number is set, one tenant may take it all.
    """
    if of_node is None:
        of_tenant = of_tenant or default_of_tenant
        return Slots(node=2 * of_tenant, tenant=of_tenant)
    if of_tenant is None:
        return Slots(node=of_node, tenant=of_node)
    return Slots(node=of_node, tenant=min(of_node, of_tenant))


def _cores() -> int:
    return os.cpu_count() or 1
