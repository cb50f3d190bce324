"""Keeps a good snapshot for each shape of guest, rebuilding what is missing, stale or damaged."""

import logging
from contextlib import suppress
from pathlib import Path

from vulcan.executor.backends.microvm import checksums, qemu
from vulcan.executor.backends.microvm.guest_image import AREA, GuestImage
from vulcan.executor.backends.microvm.qemu import EMULATION, KVM, Qemu, Shape, Snapshot
from vulcan.executor.node import store
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.machine.link import MachineLost

logger = logging.getLogger(__name__)


def _log(step: str) -> None:
    logger.info("preparing the microvm backend", extra={"step": step})


class Snapshots:
    def __init__(self, host: Host, image: GuestImage, runner: Qemu) -> None:
        self._store = host.store
        self._image = image
        self._qemu = runner
        # Written after the first real boot. That it exists is what "set up" means.
        self._choice = host.store.root / AREA / "accelerator"
        self._verified: set[Path] = set()

    def accelerator(self) -> str:
        """Empty until a guest has booted."""
        with suppress(OSError):
            return KVM if self._choice.read_bytes() == KVM.encode() and qemu.kvm_might_work() else EMULATION
        return ""

    async def ensure(self, shape: Shape, progress: Progress = _log) -> Snapshot:
        if snapshot := await self._usable(shape):
            return snapshot
        async with self._store.workbench(AREA, "guest") as bench:
            if not all(map(checksums.looks_intact, self._image.files())):
                await self._image.build(bench, progress)
            return await self._usable(shape) or await self._save(shape, bench, progress)

    async def set_up(self, shape: Shape, progress: Progress) -> None:
        """`ensure`, but KVM gets another chance."""
        if self.accelerator() == EMULATION and qemu.kvm_might_work():
            checksums.break_seal(Snapshot(self._image.directory, shape, EMULATION).devices)
        await self.ensure(shape, progress)

    def discard(self, snapshot: Snapshot) -> None:
        """After a failed restore. Even a sound file can fail, after a change of processor."""
        logger.warning("a snapshot did not restore; making it again", extra={"snapshot": snapshot.devices.stem})
        checksums.break_seal(snapshot.devices)
        self._verified.clear()

    async def _usable(self, shape: Shape) -> Snapshot | None:
        snapshot = Snapshot(self._image.directory, shape, self.accelerator())
        files = [*self._image.files(), snapshot.memory, snapshot.devices]
        # Once in a process every byte is read, since a flipped one need not stop a restore.
        for path in files:
            if not checksums.looks_intact(path):
                return None
            if path not in self._verified and not await checksums.verify(path):
                checksums.break_seal(path)
                return None
            self._verified.add(path)
        return snapshot

    async def _save(self, shape: Shape, bench: Path, progress: Progress) -> Snapshot:
        made = Snapshot(bench, shape, KVM)
        guest = f"a guest with {shape.cpus} CPU and {shape.ram_mb} MB"
        try:
            if not qemu.kvm_might_work():
                raise MachineLost("there is no /dev/kvm, or the processor shows neither vmx nor svm")
            progress(f"Booting {guest} under KVM")
            await self._qemu.save(made)
        except MachineLost as error:
            progress(f"KVM does not work here ({error}), so booting {guest} under emulation")
            made = Snapshot(bench, shape, EMULATION)
            await self._qemu.save(made)
        for file in (made.memory, made.devices):
            kept = file.rename(self._image.directory / file.name)
            await checksums.seal(kept)
            self._verified.add(kept)
        store.replace_file(self._choice, made.accelerator.encode())
        return made._replace(directory=self._image.directory)
