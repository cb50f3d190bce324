"""`jail` and `isolate`: namespaces, seccomp and cgroups around a process that is forked from a warm parent.

The two isolations have the same machines, and differ in the runtimes that they offer.
"""

import asyncio
import itertools
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vulcan import catalog
from vulcan.catalog.entries import Feature, Toolchain
from vulcan.executor.backends import base
from vulcan.executor.backends.cell import CellSpec
from vulcan.executor.backends.warm_parent import WarmParent
from vulcan.executor.node import bubblewrap, namespaces, system
from vulcan.executor.node.host import Host
from vulcan.executor.node.toolchains import every_toolchain
from vulcan.machine import Machine, MachineSpec
from vulcan.server import binaries
from vulcan.server.binaries import Binary, Broken
from vulcan_events.node import Capabilities

_IDLE_MB = 12
_AGENT_TASKS = 1


class _WarmParents:
    """The plain warm parent, and one more for each runtime that runs only on a language engine.

    Such an engine is a Python library, which the standby "@<runtime>" calls. Its own warm parent loads it once, and no
    other machine sees it or pays for its memory.
    """

    def __init__(self, host: Host) -> None:
        self._plain = WarmParent(host)
        self._by_standby: dict[tuple[str, ...], WarmParent] = {}
        for runtime in catalog.all_runtimes():
            if runtime.runs_on == {Feature.LANGUAGE_ENGINE} and runtime.name in host.toolchains:
                mounts = {system.GUEST_LIBRARY: host.toolchains[runtime.name].found_at}
                standby = (f"@{runtime.name}",)
                self._by_standby[standby] = WarmParent(host, mounts, engine=runtime.name)

    def choose(self, spec: MachineSpec) -> WarmParent:
        return self._by_standby.get(spec.standby, self._plain)

    async def stop(self) -> None:
        await asyncio.gather(*(parent.stop() for parent in (self._plain, *self._by_standby.values())))


class Jail:
    """The backend whose machines are bare cells, on the host's own kernel."""

    def __init__(self, host: Host, parents: _WarmParents, *, isolation: str, name: str) -> None:
        self._host = host
        self._parents = parents
        self._isolation = isolation
        self._name = name

    @property
    def capabilities(self) -> Capabilities:
        details = {"bubblewrap": self._host.bwrap.version, "limits": self._host.enforcement}
        return base.describe(self._host, self._isolation, self._name, details)

    async def start(self, spec: MachineSpec) -> Machine:
        cell = CellSpec(
            cpus=spec.cpus,
            mem_mb=spec.mem_mb,
            tasks=spec.processes + _AGENT_TASKS,
            disk_mb=spec.disk_mb,
            attached=spec.attached(),
        )
        async with self._parents.choose(spec).starting(cell) as machine:
            await machine.prepare(spec, watched=self._host.watched_limits)
            return machine

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + base.standby_mb(spec)


@asynccontextmanager
async def open_jails(host: Host) -> AsyncIterator[list[Jail]]:
    """Yield the backends of `isolate` and of `jail`, in that order. Raise Missing if no jail can be started."""
    parents = _WarmParents(host)
    try:
        jail = Jail(host, parents, isolation="jail", name="bubblewrap")
        if failure := await base.probe(jail):
            await _choose_what_works(host, jail, parents, failure)
        isolate = Jail(host, parents, isolation="isolate", name="v8-isolate")
        yield [isolate, jail]
    finally:
        await parents.stop()


async def _choose_what_works(host: Host, jail: Jail, parents: _WarmParents, failure: str) -> None:
    """Give the host another Python or bubblewrap, with which a jail starts. If there is none, raise Broken."""

    async def use(python: Toolchain, bwrap: Binary) -> None:
        await parents.stop()
        await host.use_toolchains({"python": python})
        host.use_bwrap(bwrap)

    first_python = host.toolchains["python"]
    first_bwrap = host.bwrap
    pythons = await every_toolchain(host.settings, "python")
    bwraps = await binaries.every(bubblewrap.find(host.settings))
    for python, bwrap in itertools.product(pythons, bwraps):
        if (python, bwrap) == (first_python, first_bwrap):
            continue
        await use(python, bwrap)
        if await base.probe(jail):
            continue
        if python != first_python:
            host.note_replacement("python", first_python.found_at, python.found_at, failure)
        if bwrap != first_bwrap:
            host.note_replacement("bwrap", first_bwrap.path, bwrap.path, failure)
        return
    await use(first_python, first_bwrap)
    raise Broken(f"{failure}. {namespaces.remedy()}")
