"""Starts QEMU in a cell: from cold, to save a snapshot, or from a snapshot. Every step has a time limit.

QEMU gets its files and sockets as descriptors:

    0     the guest's memory, which it maps shared when it boots and private when it restores
    1, 2  its own messages, and the guest's console during a boot
    3     the link between the host and the guest's agent
    4     QMP, its control connection
    5     a socket from which it reads the saved state of the devices, only when it restores

The state of the devices passes through a socket both ways, because QEMU 11 migrates to no regular file.
"""

import asyncio
import os
import re
import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from vulcan import catalog
from vulcan.catalog.plans import Inputs
from vulcan.executor.backends.cell import LINK, MESSAGES, PASSED, CellSpec, Monitor
from vulcan.executor.backends.microvm import guest_image, parts
from vulcan.executor.backends.microvm.guest_image import GuestImage
from vulcan.executor.backends.microvm.qmp import Qmp
from vulcan.executor.backends.warm_parent import WarmParent
from vulcan.executor.node import seccomp, system
from vulcan.executor.node.host import Host
from vulcan.guest import layout
from vulcan.machine import Machine, MachineLost, MachineSpec

KVM = "kvm"
EMULATION = "emulation"

_KVM_DEVICE = Path("/dev/kvm")
_ACCELERATOR_OPTION = {KVM: "kvm", EMULATION: "tcg,tb-size=64"}
# Nehalem is the x86-64-v2 that current wheels assume. More features only slow emulation down.
_CPU_OPTION = {KVM: "host", EMULATION: "Nehalem-v1,+rdrand"}
# A guest serves one run and is the boundary itself, so its kernel need not be hardened against its own program.
_KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1 reboot=t no_timer_check tsc=reliable cryptomgr.notests "
    "mitigations=off init_on_alloc=0"
)
_ROOT_DISK = f"{layout.IMAGE}/{guest_image.ROOT}"
# These are the descriptors that are passed to the cell, in order.
_CONTROL = PASSED
_MEMORY = PASSED + 1
_DEVICES = PASSED + 2

_BOOT_TIMEOUT_S = {KVM: 15, EMULATION: 120}
_SAVE_TIMEOUT_S = 120
_RESTORE_TIMEOUT_S = 30
_MAX_STATUS_CHARACTERS = 40
_READ_BYTES = 64 << 10
_MAX_DEVICES_BYTES = 16 << 20

# The guest's kernel, agent and page cache need room beside the program: a fixed amount, and a part of its memory.
_GUEST_OVERHEAD_MB = 128
_GUEST_OVERHEAD_DIVISOR = 16
_MIN_RAM_MB = 512
_QEMU_OVERHEAD_MB = 256
_QEMU_TASKS = 160


class Shape(NamedTuple):
    """The sizes that are fixed in a snapshot."""

    cpus: int
    ram_mb: int
    disk_mb: int

    @classmethod
    def fitting(cls, spec: MachineSpec) -> "Shape":
        """Return the shape that holds a machine. Its memory is a power of two, so that few snapshots are needed."""
        needed_mb = spec.mem_mb + spec.mem_mb // _GUEST_OVERHEAD_DIVISOR + _GUEST_OVERHEAD_MB
        rounded_mb = 1 << (needed_mb - 1).bit_length()
        host_cores = len(os.sched_getaffinity(0))
        return cls(cpus=min(spec.cpus, host_cores), ram_mb=max(_MIN_RAM_MB, rounded_mb), disk_mb=spec.disk_mb)


class Snapshot(NamedTuple):
    """The two files of a saved guest: its memory, and the state of its devices. They need not exist yet."""

    directory: Path
    shape: Shape
    accelerator: str

    @property
    def memory(self) -> Path:
        return self._file("memory")

    @property
    def devices(self) -> Path:
        return self._file("devices")

    def _file(self, kind: str) -> Path:
        cpus, ram_mb, disk_mb = self.shape
        return self.directory / f"snapshot-{self.accelerator}-{cpus}x{ram_mb}x{disk_mb}.{kind}"


def kvm_might_work() -> bool:
    """Return whether KVM is worth trying. Only a boot proves it, since some hosts' /dev/kvm opens and runs nothing."""
    if not _KVM_DEVICE.exists():
        return False
    return re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text()) is not None


class Qemu:
    """A source of QEMU processes for one guest image."""

    def __init__(self, host: Host, image: GuestImage) -> None:
        self._host = host
        self._image = image
        self._parent = WarmParent(host, devices=[_KVM_DEVICE] if kvm_might_work() else [])

    @asynccontextmanager
    async def booted(self, snapshot: Snapshot) -> AsyncIterator[tuple[Machine, Qmp]]:
        """Boot a guest with its memory in the snapshot's file, yield it once its agent answers, and destroy it."""
        with snapshot.memory.open("w+b") as memory:
            memory.truncate(snapshot.shape.ram_mb << 20)
            cell = self._cell(snapshot, environment_disk="", restoring=False)
            async with self._started(cell, [memory.fileno()]) as (machine, control):
                async with asyncio.timeout(_BOOT_TIMEOUT_S[snapshot.accelerator]):
                    await machine.greet()
                yield machine, control
        await machine.destroy()

    async def save(self, snapshot: Snapshot) -> None:
        """Write the files of a snapshot. Its guest has run no program, and has the usual standby waiting for one."""
        usual = MachineSpec.within(self._host.settings.default_limits())
        spec = replace(usual, disk_mb=snapshot.shape.disk_mb, standby=_usual_standby(usual))
        async with self.booted(snapshot) as (machine, control), asyncio.timeout(_SAVE_TIMEOUT_S):
            await machine.prepare(spec)
            # This makes the agent touch all of its memory again after the fork, so that no copy has to.
            await machine.greet()
            await control.call("stop")
            await _save_devices(control, snapshot.devices)

    @asynccontextmanager
    async def restored(self, snapshot: Snapshot, environment_disk: str) -> AsyncIterator[Machine]:
        """Yield a running copy of a snapshot for the caller to get ready. If that fails, destroy the copy.

        `environment_disk` is a path in the store, or "" for none.
        """
        ours, theirs = socket.socketpair()
        ours.setblocking(False)
        with ours, theirs, snapshot.memory.open("rb") as memory:
            cell = self._cell(snapshot, environment_disk, restoring=True)
            async with self._started(cell, [memory.fileno(), theirs.fileno()]) as (machine, control):
                theirs.close()
                async with asyncio.timeout(_RESTORE_TIMEOUT_S):
                    await control.call("migrate-incoming", uri="fd:5")
                    await asyncio.get_running_loop().sock_sendall(ours, snapshot.devices.read_bytes())
                    ours.shutdown(socket.SHUT_WR)
                    # Nothing is sent before the devices are loaded, because an interrupt raised then can be lost.
                    await control.wait_while("query-status", ["inmigrate"])
                    await control.call("cont")
                yield machine

    async def stop(self) -> None:
        await self._parent.stop()

    def _cell(self, snapshot: Snapshot, environment_disk: str, *, restoring: bool) -> CellSpec:
        attached = {layout.IMAGE: self._host.store.relative(self._image.directory)}
        # A copy must have the same devices as its snapshot, so there is always a second disk.
        second_disk = _ROOT_DISK
        if environment_disk:
            attached[system.MONITOR] = environment_disk
            second_disk = system.MONITOR
        descriptors = [_MEMORY, MESSAGES, MESSAGES, LINK, _CONTROL]
        if restoring:
            descriptors.append(_DEVICES)
        monitor = Monitor(
            argv=_command(snapshot, second_disk, restoring=restoring),
            descriptors=descriptors,
            seccomp=seccomp.opens_as_descriptor_zero().hex(),
        )
        return CellSpec(
            # The guest's processors are its limit. QEMU's own threads get one more.
            cpus=snapshot.shape.cpus + 1,
            mem_mb=snapshot.shape.ram_mb + _QEMU_OVERHEAD_MB,
            tasks=_QEMU_TASKS,
            disk_mb=1,
            attached=attached,
            monitor=monitor,
            reported_limits=frozenset({"memory"}),
        )

    @asynccontextmanager
    async def _started(self, cell: CellSpec, files: list[int]) -> AsyncIterator[tuple[Machine, Qmp]]:
        """Yield a QEMU that takes commands. `files` are the memory, and for a restore also the devices' state."""
        ours, theirs = socket.socketpair()
        with ours, theirs:
            async with self._parent.starting(cell, [theirs.fileno(), *files]) as machine:
                # With only QEMU at that end, the connection ends when QEMU does.
                theirs.close()
                control = Qmp(ours)
                async with asyncio.timeout(_RESTORE_TIMEOUT_S):
                    await control.call("qmp_capabilities")
                    # Only the devices migrate. The memory is in its own file, which is mapped and not read.
                    only_devices = [{"capability": "x-ignore-shared", "state": True}]
                    await control.call("migrate-set-capabilities", capabilities=only_devices)
                yield machine, control


async def _save_devices(control: Qmp, file: Path) -> None:
    """Write the state of a stopped guest's devices to a file."""
    ours, theirs = socket.socketpair()
    ours.setblocking(False)
    with ours:
        with theirs:
            await control.call("getfd", [theirs.fileno()], fdname="snapshot")
        await control.call("migrate", uri="fd:snapshot")
        state = bytearray()
        while piece := await asyncio.get_running_loop().sock_recv(ours, _READ_BYTES):
            state += piece
            if len(state) > _MAX_DEVICES_BYTES:
                raise MachineLost("the state of the guest's devices is too large")
    status = await control.wait_while("query-migrate", ["setup", "active", "device"])
    if status != "completed":
        raise MachineLost(f"saving the snapshot ended as {status[:_MAX_STATUS_CHARACTERS]!r}")
    file.write_bytes(state)


def _usual_standby(spec: MachineSpec) -> tuple[str, ...]:
    """Return the standby of the first runtime that a node warms at its start and runs in a microVM by default."""
    for runtime in catalog.all_runtimes():
        if runtime.warm_at_start and runtime.default_isolation == "microvm":
            return runtime.plan(Inputs(cpus=spec.cpus, mem_mb=spec.mem_mb, entry=runtime.entry_file or "")).run.standby
    return ()


def _command(snapshot: Snapshot, second_disk: str, *, restoring: bool) -> list[str]:
    shape = snapshot.shape
    # A boot writes through to the file of the memory, and a copy writes only to pages of its own.
    sharing = "off" if restoring else "on"
    kernel_options = _KERNEL_OPTIONS
    if snapshot.accelerator == EMULATION:
        kernel_options += f" tsc_early_khz={parts.tsc_khz()}"
    options = [
        ("-machine", "microvm,pcie=off,usb=off,memory-backend=ram"),
        ("-object", f"memory-backend-file,id=ram,size={shape.ram_mb}M,mem-path=/proc/self/fd/0,share={sharing}"),
        ("-accel", _ACCELERATOR_OPTION[snapshot.accelerator]),
        ("-cpu", _CPU_OPTION[snapshot.accelerator]),
        ("-smp", str(shape.cpus)),
        ("-m", str(shape.ram_mb)),
        ("-display", "none"),
        ("-kernel", f"{layout.IMAGE}/{guest_image.KERNEL}"),
        ("-initrd", f"{layout.IMAGE}/{guest_image.INITRAMFS}"),
        ("-append", kernel_options),
        ("-chardev", "socket,id=control,fd=4"),
        ("-mon", "control,mode=control"),
        ("-chardev", "socket,id=link,fd=3"),
        ("-device", "virtio-serial-device,max_ports=2"),
        ("-device", "virtserialport,chardev=link"),
    ]
    if restoring:
        options += [("-serial", "null"), ("-incoming", "defer")]
    else:
        options += [("-chardev", "socket,id=console,fd=1"), ("-serial", "chardev:console")]
    for name, path in (("root", _ROOT_DISK), ("environment", second_disk)):
        options.append(("-drive", f"id={name},file={path},format=raw,if=none,readonly=on,file.locking=off"))
        options.append(("-device", f"virtio-blk-device,drive={name}"))
    command = [str(parts.QEMU), "-nodefaults", "-no-user-config", "-no-reboot"]
    for flag, value in options:
        command += [flag, value]
    return command
