"""`jail` and `isolate`: namespaces, seccomp and cgroups around a process that is forked from a warm parent.

The two isolations have the same machines, and differ in the runtimes that they offer.
"""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vulcan import catalog
from vulcan.catalog.entries import Feature
from vulcan.executor.backends import base
from vulcan.executor.backends.cell import CellSpec
from vulcan.executor.backends.zygote import Zygote
from vulcan.executor.node import system
from vulcan.executor.node.host import Host
from vulcan.machine import Machine, MachineSpec

_HOW_TO_ALLOW = (
    "The jail needs unprivileged user namespaces. On Ubuntu 24.04 and later, set the sysctl "
    "kernel.apparmor_restrict_unprivileged_userns=0; elsewhere kernel.unprivileged_userns_clone=1 and "
    "user.max_user_namespaces above 0. A container needs seccomp, AppArmor and systempaths unconfined"
)
_IDLE_MB = 12
_AGENT_TASKS = 1


class _WarmParents:
    """The plain warm parent, and one more for each runtime that runs only on a language engine.

    Such an engine is a Python library, which the standby "@<runtime>" calls. Its own warm parent loads it once, and no
    other machine sees it or pays for its memory.
    """

    def __init__(self, host: Host) -> None:
        self._plain = Zygote(host)
        self._by_standby: dict[tuple[str, ...], Zygote] = {}
        for runtime in catalog.all_runtimes():
            if runtime.runs_on == {Feature.LANGUAGE_ENGINE} and runtime.name in host.toolchains:
                mounts = {system.GUEST_LIBRARY: host.toolchains[runtime.name].found_at}
                standby = (f"@{runtime.name}",)
                self._by_standby[standby] = Zygote(host, mounts, engine=runtime.name)

    def choose(self, spec: MachineSpec) -> Zygote:
        return self._by_standby.get(spec.standby, self._plain)

    async def stop(self) -> None:
        await asyncio.gather(*(parent.stop() for parent in (self._plain, *self._by_standby.values())))


class Jail:
    """The backend whose machines are bare cells, on the host's own kernel."""

    def __init__(self, host: Host, parents: _WarmParents, *, isolation: str, name: str) -> None:
        self._host = host
        self._parents = parents
        details = {"bubblewrap": host.bwrap.version, "limits": host.enforcement}
        self.capabilities = base.describe(host, isolation, name, details)

    async def start(self, spec: MachineSpec) -> Machine:
        cell = CellSpec(
            cpus=spec.cpus,
            mem_mb=spec.mem_mb,
            tasks=spec.processes + _AGENT_TASKS,
            disk_mb=spec.disk_mb,
            attached=spec.attached(),
        )
        async with self._parents.choose(spec).starting(cell) as machine:
            await machine.prepare(spec, self_limiting=self._host.cgroups is None)
            return machine

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + base.standby_mb(spec)


@asynccontextmanager
async def open_jails(host: Host) -> AsyncIterator[list[Jail]]:
    """Yield the backends of `isolate` and of `jail`, in that order. Raise Missing if no jail can be started."""
    parents = _WarmParents(host)
    try:
        jail = Jail(host, parents, isolation="jail", name="bubblewrap")
        await base.probe(jail, _HOW_TO_ALLOW)
        isolate = Jail(host, parents, isolation="isolate", name="v8-isolate")
        yield [isolate, jail]
    finally:
        await parents.stop()
