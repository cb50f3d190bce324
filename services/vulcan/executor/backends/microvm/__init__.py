"""`microvm`: a Linux guest under QEMU, restored from a snapshot for each run. QEMU runs in a jail's cell."""

import os
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from vulcan.executor.backends import base
from vulcan.executor.backends.microvm import parts, qemu
from vulcan.executor.backends.microvm.guest_image import GuestImage
from vulcan.executor.backends.microvm.snapshots import Snapshots
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.link import MachineLost
from vulcan.server.binaries import Missing
from vulcan_events.node import Capabilities

_IDLE_MB = 150


class MicroVm:
    def __init__(self, host: Host, found: parts.Parts) -> None:
        self._host = host
        self._parts = found
        self.image = GuestImage(host, found)
        self.qemu = qemu.Qemu(host, self.image)
        self.snapshots = Snapshots(host, self.image, self.qemu)

    @property
    def capabilities(self) -> Capabilities:
        details = {"qemu": self._parts.qemu_version, "kernel": self._parts.kernel_version}
        details |= {"accelerator": self.snapshots.accelerator(), "limits": "cgroup v2 in the guest"}
        return base.describe(self._host, "microvm", "qemu-microvm", details)

    async def start(self, spec: MachineSpec) -> Machine:
        snapshot = await self.snapshots.ensure(qemu.Shape.fitting(spec))
        try:
            return await self._restore(spec, snapshot)
        except MachineLost:
            self.snapshots.discard(snapshot)
        return await self._restore(spec, await self.snapshots.ensure(snapshot.shape))

    def idle_mb(self, spec: MachineSpec) -> int:
        return _IDLE_MB + 2 * base.standby_mb(spec)

    async def set_up(self, progress: Progress) -> None:
        """Build what is missing, stale or damaged, and prove that it runs a program."""
        spec = MachineSpec.within(self._host.settings.default_limits())
        await self.snapshots.set_up(qemu.Shape.fitting(spec), progress)
        progress("Running a program in a restored guest")
        await base.probe(self, "Run `vulcan setup microvm` again; if it still fails, delete the cache directory", spec)

    async def _restore(self, spec: MachineSpec, snapshot: qemu.Snapshot) -> Machine:
        disk = await self.image.environment_disk(spec.environment) if spec.environment else ""
        async with self.qemu.restored(snapshot, disk) as machine:
            # Every copy wakes with the snapshot's clock and random state.
            await machine.prepare(spec, time=time.time(), entropy=os.urandom(64).hex(), has_environment=bool(disk))
            return machine


@asynccontextmanager
async def opening(host: Host) -> AsyncIterator[MicroVm]:
    backend = MicroVm(host, await parts.find(host.settings))
    try:
        yield backend
    finally:
        await backend.qemu.stop()


@asynccontextmanager
async def open_microvm(host: Host) -> AsyncIterator[list[MicroVm]]:
    """Offered once it has been set up. What has gone stale since is rebuilt for the first workload."""
    async with opening(host) as backend:
        if not backend.snapshots.accelerator():
            raise Missing("it is not set up: run `vulcan setup microvm`")
        yield [backend]
