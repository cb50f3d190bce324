"""The interface of a backend, and what every backend needs to describe and to test itself.

An isolation's entry in the catalog names an `Opener`. That yields the backend, whose `capabilities` say what it
really offers on this host.
"""

import asyncio
from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractAsyncContextManager
from typing import Protocol

from vulcan import catalog
from vulcan.executor.node.host import Host
from vulcan.machine import Command, Machine, MachineSpec
from vulcan.machine.link import GuestError, MachineLost
from vulcan.server.binaries import quoting
from vulcan_events.node import Capabilities

# Under this name among its details, a backend may give a reason not to choose it, as a clause in lower case.
CAVEAT = "caveat"

_PROBE_SPEC = MachineSpec(cpus=2, mem_mb=64, processes=8, disk_mb=1)
_PROBE_OUTPUT_BYTES = 500


class Backend(Protocol):
    """A source of machines of one isolation."""

    @property
    def capabilities(self) -> Capabilities:
        """Return the isolation, and the runtimes that the backend runs with the host's present toolchains."""

    async def start(self, spec: MachineSpec) -> Machine:
        """Return a machine that nothing has run in. Raise MachineLost if none can be started."""

    def idle_mb(self, spec: MachineSpec) -> int:
        """Return about how much memory such a machine takes while it waits in the pool."""


# It yields one backend for each isolation that names it. Unless they really work, it raises Missing with the remedy.
Opener = Callable[[Host], AbstractAsyncContextManager[Sequence[Backend]]]


def describe(host: Host, isolation: str, name: str, details: dict[str, str], also: Iterable[str] = ()) -> Capabilities:
    """Return a backend's capabilities, with each runtime that its isolation can run and whose toolchain the host has.

    `also` names further runtimes, which have no toolchain. The toolchains' versions are added to `details`.
    """
    versions = {
        runtime: host.toolchains[runtime].version
        for runtime in catalog.runtimes_on(isolation)
        if runtime in host.toolchains
    }
    return Capabilities(isolation=isolation, name=name, runtimes=(*also, *versions), details=details | versions)


def standby_mb(spec: MachineSpec) -> int:
    """Return the memory that its standby adds to a waiting machine."""
    if spec.standby:
        for runtime in catalog.all_runtimes():
            if spec.standby[0] in runtime.standby_mb:
                return runtime.standby_mb[spec.standby[0]]
    return 0


async def probe(backend: Backend, spec: MachineSpec = _PROBE_SPEC) -> str:
    """Run `true` in a machine. Return what went wrong, in the words of the tool that failed, or "" if nothing did."""
    printed = bytearray()
    try:
        machine = await backend.start(spec)
        try:
            ended = await machine.exec(
                Command(argv=("true",)), lambda _, data: printed.extend(data), _PROBE_OUTPUT_BYTES, asyncio.Event()
            )
        finally:
            await machine.destroy()
    except (MachineLost, GuestError) as error:
        return str(error)
    return quoting(f"`true` ended with status {ended.status} in a machine", printed) if ended.status else ""
