"""`jail` and `isolate`: namespaces, seccomp and cgroups around a process forked from a warm parent."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vulcan.executor.backends import base
from vulcan.executor.backends.zygote import CellSpec, Zygote
from vulcan.executor.node import system
from vulcan.executor.node.host import Host
from vulcan.executor.runtimes import wasm
from vulcan.machine import Machine, MachineSpec
from vulcan.server import binaries

_HOW_TO_ALLOW = (
    "The jail needs unprivileged user namespaces. On Ubuntu 24.04 and later, set the sysctl "
    "kernel.apparmor_restrict_unprivileged_userns=0; elsewhere kernel.unprivileged_userns_clone=1 and "
    "user.max_user_namespaces above 0. A container needs seccomp, AppArmor and systempaths unconfined"
)
_IDLE_MB = 12


class Jail:
    def __init__(self, host: Host, plain: Zygote, for_wasm: Zygote, isolation: str, name: str) -> None:
        self._host = host
        self._plain = plain
        self._for_wasm = for_wasm
        details = {"bubblewrap": host.bwrap.version, "limits": host.enforcement}
        self.capabilities = base.describe(host, isolation, name, details)

    async def start(self, spec: MachineSpec) -> Machine:
        # One more task, for the agent.
        cell = CellSpec(
            cpus=spec.cpus, mem_mb=spec.mem_mb, tasks=spec.processes + 1, disk_mb=spec.disk_mb, attached=spec.attached()
        )
        async with (self._for_wasm if spec.standby == wasm.STANDBY else self._plain).starting(cell) as machine:
            await machine.prepare(spec, self_limiting=self._host.cgroups is None)
            return machine

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + base.standby_mb(spec)


@asynccontextmanager
async def open_jails(host: Host) -> AsyncIterator[list[Jail]]:
    plain = Zygote(host)
    for_wasm = Zygote(host, {system.GUEST_LIBRARY: binaries.package_directory("wasmtime")}, wasm=True)
    try:
        jail = Jail(host, plain, for_wasm, "jail", "bubblewrap")
        await base.probe(jail, _HOW_TO_ALLOW)
        yield [Jail(host, plain, for_wasm, "isolate", "v8-isolate"), jail]
    finally:
        await asyncio.gather(plain.stop(), for_wasm.stop())
