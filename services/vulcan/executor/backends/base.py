"""What a backend is."""

import asyncio
from collections.abc import Iterable
from importlib import metadata
from typing import Protocol

from vulcan.executor.node.host import Host
from vulcan.machine import Command, Machine, MachineSpec
from vulcan.machine.link import GuestError, MachineLost
from vulcan.server.binaries import Missing
from vulcan.server.settings import SUPPORTED
from vulcan_events.node import Capabilities

_PROBE = MachineSpec(cpus=2, mem_mb=64, processes=8, disk_mb=1)


class Backend(Protocol):
    """Opened by an async context manager that raises Missing, saying what to do, unless it really works."""

    @property
    def capabilities(self) -> Capabilities: ...

    async def start(self, spec: MachineSpec) -> Machine:
        """A machine that nothing has run in. Raises MachineLost where none can be started."""

    def idle_mb(self, spec: MachineSpec) -> int:
        """About how much memory such a machine takes while it waits in the pool."""


def describe(host: Host, isolation: str, name: str, details: dict[str, str], also: Iterable[str] = ()) -> Capabilities:
    """With the runtimes that this isolation supports and the host has; `also` names those that need no toolchain."""
    versions = {runtime: toolchain.version for runtime, toolchain in host.toolchains.items()}
    versions["wasm"] = f"wasmtime {metadata.version('wasmtime')}"
    offered = {runtime: versions[runtime] for runtime in SUPPORTED[isolation] if runtime in versions}
    return Capabilities(isolation=isolation, name=name, runtimes=(*also, *offered), details=details | offered)


def standby_mb(spec: MachineSpec) -> int:
    """What a waiting Node adds to a machine. The other standbys are forks, and add little."""
    return 32 if spec.standby[:1] == ("node",) else 0


async def probe(backend: Backend, advice: str, spec: MachineSpec = _PROBE) -> None:
    """Raises Missing unless a program really runs."""
    printed = bytearray()
    try:
        machine = await backend.start(spec)
        try:
            ended = await machine.exec(
                Command(argv=("true",)), lambda _, data: printed.extend(data), 500, asyncio.Event()
            )
        finally:
            await machine.destroy()
    except (MachineLost, GuestError) as error:
        raise Missing(f"{error}. {advice}") from error
    if ended.status:
        raise Missing(f"`true` ended with status {ended.status} in a machine: {printed.decode(errors='replace')}")
