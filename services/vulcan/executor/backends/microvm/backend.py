"""The backend that restores a guest from a snapshot for each machine."""

import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vulcan.executor.backends import base
from vulcan.executor.backends.microvm import parts
from vulcan.executor.backends.microvm.guest_image import GuestImage
from vulcan.executor.backends.microvm.qemu import EMULATION, Qemu, Shape, Snapshot
from vulcan.executor.backends.microvm.snapshots import Snapshots
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.machine import Machine, MachineLost, MachineSpec
from vulcan.server.binaries import Broken, Missing
from vulcan_events.node import Capabilities

_IDLE_MB = 150
# A standby takes about this many times as much of the host's memory in a guest as it does in a jail.
_STANDBY_FACTOR = 2
_ENTROPY_BYTES = 64
_EMULATED = (
    "without KVM it is emulated: programs run tens of times slower, and QEMU's emulator is no security boundary, "
    "so only the jail around it confines them"
)


class MicroVm:
    def __init__(self, host: Host, found: parts.Parts) -> None:
        self._host = host
        self._parts = found
        self.image = GuestImage(host, found)
        self.qemu = Qemu(host, self.image)
        self.snapshots = Snapshots(host, self.image, self.qemu)

    @property
    def capabilities(self) -> Capabilities:
        details = {
            "qemu": self._parts.qemu_version,
            "kernel": self._parts.kernel_version,
            "accelerator": self.snapshots.accelerator(),
            "limits": "cgroup v2 in the guest",
        }
        if details["accelerator"] == EMULATION:
            details[base.CAVEAT] = _EMULATED
        return base.describe(self._host, "microvm", "qemu-microvm", details)

    async def start(self, spec: MachineSpec) -> Machine:
        """Restore a guest. If that fails, make its snapshot anew and try once more."""
        snapshot = await self.snapshots.ensure(Shape.fitting(spec))
        try:
            return await self._restore(spec, snapshot)
        except MachineLost:
            self.snapshots.discard(snapshot)
        remade = await self.snapshots.ensure(snapshot.shape)
        return await self._restore(spec, remade)

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + _STANDBY_FACTOR * base.standby_mb(spec)

    async def set_up(self, progress: Progress) -> None:
        """Build whatever is missing, stale or damaged, and prove that a guest runs a program."""
        spec = MachineSpec.within(self._host.settings.default_limits())
        await self.snapshots.set_up(Shape.fitting(spec), progress)
        progress("Running a program in a restored guest")
        if failure := await base.probe(self, spec):
            raise Broken(f"{failure}. Run `vulcan setup microvm` again; if it still fails, delete the cache directory")

    async def _restore(self, spec: MachineSpec, snapshot: Snapshot) -> Machine:
        disk = ""
        if spec.environment:
            disk = await self.image.environment_disk(spec.environment)
        async with self.qemu.restored(snapshot, disk) as machine:
            # Every copy wakes with the snapshot's clock and random state, so it is given new ones.
            entropy = os.urandom(_ENTROPY_BYTES).hex()
            await machine.prepare(spec, time=time.time(), entropy=entropy, has_environment=bool(disk))
            return machine


@asynccontextmanager
async def opening(host: Host) -> AsyncIterator[MicroVm]:
    """Yield the backend, whether or not it has been set up. Raise Missing if the host lacks one of its parts."""
    backend = MicroVm(host, await parts.find(host.settings))
    try:
        yield backend
    finally:
        await backend.qemu.stop()


@asynccontextmanager
async def open_microvm(host: Host) -> AsyncIterator[list[MicroVm]]:
    """Yield the backend if it has ever been set up. What has gone stale since is rebuilt for the first workload."""
    async with opening(host) as backend:
        if not backend.snapshots.accelerator():
            raise Missing("it is not set up: run `vulcan setup microvm`")
        yield [backend]
