"""Provides a sound snapshot for each shape of guest, and rebuilds what is missing, stale or damaged.

Booting a guest takes seconds, so it is done once for each shape. The guest boots with its memory in a file, starts its
agent and a standby, and is then stopped, and the state of its devices is saved in a second file. Each machine is a new
QEMU that maps that memory privately and loads that state. So the copies share the pages that they do not change, and
none of them can change the snapshot.

Snapshots lie in the directory of their guest image, whose name changes with all that they depend on. So a stale one is
simply not found. Damage is noticed by `checksums`: a file's size and time are checked before each restore, and its
whole content once in each process. New files are made on a workbench of the store, and moved into place when whole.

A boot tries KVM first and falls back to emulation. The one that worked is written down, and chooses the snapshots that
are restored from then on.
"""

import logging
from pathlib import Path

from vulcan.executor.backends.microvm import checksums, qemu
from vulcan.executor.backends.microvm.guest_image import AREA, GuestImage
from vulcan.executor.backends.microvm.qemu import EMULATION, KVM, Qemu, Shape, Snapshot
from vulcan.executor.node import store
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.machine import MachineLost

logger = logging.getLogger(__name__)


def _log(step: str) -> None:
    logger.info("preparing the microvm backend", extra={"step": step})


class Snapshots:
    def __init__(self, host: Host, image: GuestImage, runner: Qemu) -> None:
        self._store = host.store
        self._image = image
        self._qemu = runner
        # This file is written after each successful boot. The backend counts as set up once it exists.
        self._accelerator_file = host.store.root / AREA / "accelerator"
        # This process has read every byte of these files, or has made them.
        self._verified: set[Path] = set()

    def accelerator(self) -> str:
        """Return KVM or EMULATION, whichever guests now run under. Return "" if no guest has ever booted."""
        try:
            has_booted_under_kvm = self._accelerator_file.read_bytes() == KVM.encode()
            if has_booted_under_kvm and qemu.kvm_might_work():
                return KVM
        except OSError:
            return ""
        return EMULATION

    async def ensure(self, shape: Shape, progress: Progress = _log) -> Snapshot:
        """Return a sound snapshot of this shape, after building it and its guest image if need be."""
        if snapshot := await self._find_sound(shape):
            return snapshot
        async with self._store.workbench(AREA, "guest") as bench:
            if not all(checksums.looks_intact(path) for path in self._image.files()):
                await self._image.build(bench, progress)
            # Someone else may have made it while this waited for the workbench.
            if snapshot := await self._find_sound(shape):
                return snapshot
            return await self._make(shape, bench, progress)

    async def set_up(self, shape: Shape, progress: Progress) -> None:
        """Do as `ensure` does, but give KVM another chance if it failed before."""
        if self.accelerator() == EMULATION and qemu.kvm_might_work():
            checksums.forget(Snapshot(self._image.directory, shape, EMULATION).devices)
        await self.ensure(shape, progress)

    def discard(self, snapshot: Snapshot) -> None:
        """Give up a snapshot that has failed to restore. Even a sound one can, after a change of processor."""
        logger.warning("a snapshot did not restore; making it again", extra={"snapshot": snapshot.devices.stem})
        checksums.forget(snapshot.devices)
        self._verified.clear()

    async def _find_sound(self, shape: Shape) -> Snapshot | None:
        snapshot = Snapshot(self._image.directory, shape, self.accelerator())
        for path in (*self._image.files(), snapshot.memory, snapshot.devices):
            if not checksums.looks_intact(path):
                return None
            # Every byte is read once in each process, since a flipped one need not stop a restore.
            if path not in self._verified and not await checksums.verify(path):
                checksums.forget(path)
                return None
            self._verified.add(path)
        return snapshot

    async def _make(self, shape: Shape, bench: Path, progress: Progress) -> Snapshot:
        made = await self._boot_and_save(shape, bench, progress)
        for file in (made.memory, made.devices):
            placed = file.rename(self._image.directory / file.name)
            await checksums.record(placed)
            self._verified.add(placed)
        store.replace_file(self._accelerator_file, made.accelerator.encode())
        return Snapshot(self._image.directory, shape, made.accelerator)

    async def _boot_and_save(self, shape: Shape, bench: Path, progress: Progress) -> Snapshot:
        guest = f"a guest with {shape.cpus} CPU and {shape.ram_mb} MB"
        if qemu.kvm_might_work():
            progress(f"Booting {guest} under KVM")
            snapshot = Snapshot(bench, shape, KVM)
            try:
                await self._qemu.save(snapshot)
                return snapshot
            except MachineLost as error:
                obstacle = str(error)
        else:
            obstacle = "there is no /dev/kvm, or the processor shows neither vmx nor svm"
        progress(f"KVM does not work here ({obstacle}), so booting {guest} under emulation")
        snapshot = Snapshot(bench, shape, EMULATION)
        await self._qemu.save(snapshot)
        return snapshot
