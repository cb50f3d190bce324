"""Starting QEMU: cold, to save a snapshot, or from one. Every step has a deadline."""

import asyncio
import os
import re
import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from pathlib import Path
from typing import NamedTuple

import msgspec
from msgspec import Struct

from vulcan.executor.backends import seccomp
from vulcan.executor.backends.microvm import guest_image, parts
from vulcan.executor.backends.microvm.guest_image import GuestImage
from vulcan.executor.backends.zygote import LINK, MESSAGES, PASSED, CellSpec, Monitor, Zygote
from vulcan.executor.node import system
from vulcan.executor.node.host import Host
from vulcan.executor.runtimes import python
from vulcan.guest import layout
from vulcan.machine import Machine, MachineSpec
from vulcan.machine.link import MachineLost

KVM, EMULATION = "kvm", "emulation"
_KVM_DEVICE = Path("/dev/kvm")
# Nehalem is the x86-64-v2 that current wheels assume; more features only slow emulation down.
_ACCELERATORS = {KVM: ("kvm", "host"), EMULATION: ("tcg,tb-size=64", "Nehalem-v1,+rdrand")}
_BOOT_TIMEOUT_S = {KVM: 15, EMULATION: 120}
_RESTORE_TIMEOUT_S = 30
# A guest serves one run and is the boundary itself, so its kernel need not be hardened against its own program.
_KERNEL_OPTIONS = (
    "console=ttyS0 quiet panic=-1 reboot=t no_timer_check tsc=reliable cryptomgr.notests "
    "mitigations=off init_on_alloc=0"
)
# The guest's kernel, agent and page cache need room beside the program.
_GUEST_OVERHEAD_MB = 128
_QEMU_OVERHEAD_MB = 256
_QEMU_TASKS = 160
_MAX_ANSWER_BYTES = 1 << 16


class Shape(NamedTuple):
    """What is fixed in a snapshot. Memory comes in steps, so that few are needed."""

    cpus: int
    ram_mb: int
    disk_mb: int

    @classmethod
    def fitting(cls, spec: MachineSpec) -> "Shape":
        needed_mb = spec.mem_mb + spec.mem_mb // 16 + _GUEST_OVERHEAD_MB
        return cls(
            min(spec.cpus, len(os.sched_getaffinity(0))), max(512, 1 << (needed_mb - 1).bit_length()), spec.disk_mb
        )


class Snapshot(NamedTuple):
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
        return self.directory / f"snapshot-{self.accelerator}-{'x'.join(map(str, self.shape))}.{kind}"


def kvm_might_work() -> bool:
    """Some hosts have a /dev/kvm that opens and then runs nothing, so only a boot proves it."""
    return _KVM_DEVICE.exists() and bool(re.search(r"\b(vmx|svm)\b", Path("/proc/cpuinfo").read_text()))


class _State(Struct):
    status: str = ""


class _Answer(Struct):
    state: _State | None = msgspec.field(default=None, name="return")
    error: dict[str, str] | None = None


class _Control:
    """QEMU's machine protocol: a JSON object on each line."""

    def __init__(self, connection: socket.socket) -> None:
        connection.setblocking(False)
        self._connection = connection
        self._received = b""

    async def call(self, command: str, descriptors: Sequence[int] = (), **arguments: object) -> str:
        """Returns the status in the answer."""
        socket.send_fds(
            self._connection, [msgspec.json.encode({"execute": command, "arguments": arguments})], descriptors
        )
        while True:
            try:
                answer = msgspec.json.decode(await self._line(), type=_Answer)
            except (ValueError, RecursionError):
                raise MachineLost("QEMU sent a malformed answer") from None
            if answer.error:
                raise MachineLost(f"QEMU refused {command}: {answer.error.get('desc', '')[:200]}")
            if answer.state:
                return answer.state.status

    async def until_not(self, query: str, *passing: str) -> str:
        while (status := await self.call(query)) in passing:  # noqa: ASYNC110
            await asyncio.sleep(0.003)
        return status

    async def _line(self) -> bytes:
        while b"\n" not in self._received:
            piece = await asyncio.get_running_loop().sock_recv(self._connection, 4096)
            if not piece or len(self._received) > _MAX_ANSWER_BYTES:
                raise MachineLost("QEMU ended")
            self._received += piece
        line, _, self._received = self._received.partition(b"\n")
        return line


class Qemu:
    def __init__(self, host: Host, image: GuestImage) -> None:
        self._host = host
        self._image = image
        self._zygote = Zygote(host, devices=[_KVM_DEVICE] if kvm_might_work() else [])

    @asynccontextmanager
    async def booted(self, snapshot: Snapshot) -> AsyncIterator[tuple[Machine, _Control]]:
        """A guest whose agent answers, with its memory in the snapshot's file. It is destroyed afterwards."""
        with snapshot.memory.open("w+b") as memory:
            memory.truncate(snapshot.shape.ram_mb << 20)
            async with self._started(snapshot, "", [memory.fileno()], restoring=False) as (machine, control):
                async with asyncio.timeout(_BOOT_TIMEOUT_S[snapshot.accelerator]):
                    await machine.greet()
                yield machine, control
        await machine.destroy()

    async def save(self, snapshot: Snapshot) -> None:
        """Of a guest that has run no program, with Python waiting for one."""
        usual = MachineSpec.within(self._host.settings.default_limits())
        spec = msgspec.structs.replace(usual, disk_mb=snapshot.shape.disk_mb, standby=python.STANDBY)
        async with self.booted(snapshot) as (machine, control), asyncio.timeout(_BOOT_TIMEOUT_S[EMULATION]):
            await machine.prepare(spec)
            await machine.greet()
            await control.call("stop")
            with snapshot.devices.open("wb") as file:
                await control.call("getfd", [file.fileno()], fdname="snapshot")
            await control.call("migrate", uri="fd:snapshot")
            if (status := await control.until_not("query-migrate", "setup", "active", "device")) != "completed":
                raise MachineLost(f"saving the snapshot ended as {status[:40]!r}")

    @asynccontextmanager
    async def restored(self, snapshot: Snapshot, environment_disk: str) -> AsyncIterator[Machine]:
        with snapshot.memory.open("rb") as memory, snapshot.devices.open("rb") as devices:
            starting = self._started(snapshot, environment_disk, [memory.fileno(), devices.fileno()], restoring=True)
            async with starting as (machine, control):
                async with asyncio.timeout(_RESTORE_TIMEOUT_S):
                    await control.call("migrate-incoming", uri="fd:5")
                    # Nothing is sent before the devices are loaded: an interrupt raised then can be lost.
                    await control.until_not("query-status", "inmigrate")
                    await control.call("cont")
                yield machine

    async def stop(self) -> None:
        await self._zygote.stop()

    @asynccontextmanager
    async def _started(
        self, snapshot: Snapshot, environment_disk: str, files: list[int], *, restoring: bool
    ) -> AsyncIterator[tuple[Machine, _Control]]:
        """QEMU's descriptors: 0 the memory, 1 and 2 its messages, 3 the link, 4 its control, 5 the devices' state."""
        attached = {layout.IMAGE: self._host.store.relative(self._image.directory)}
        attached |= {system.MONITOR: environment_disk} if environment_disk else {}
        second_disk = system.MONITOR if environment_disk else f"{layout.IMAGE}/{guest_image.ROOT}"
        monitor = Monitor(
            argv=_command(snapshot, second_disk, restoring=restoring),
            descriptors=[PASSED + 1, MESSAGES, MESSAGES, LINK, PASSED, *[PASSED + 2] * restoring],
            seccomp=seccomp.opens_as_descriptor_zero().hex(),
        )
        cell = CellSpec(
            # The guest's processors are its limit. QEMU's own threads get one more.
            cpus=snapshot.shape.cpus + 1,
            mem_mb=snapshot.shape.ram_mb + _QEMU_OVERHEAD_MB,
            tasks=_QEMU_TASKS,
            disk_mb=1,
            attached=attached,
            monitor=monitor,
            tells_of=frozenset({"memory"}),
        )
        ours, theirs = socket.socketpair()
        with ours, theirs:
            async with self._zygote.starting(cell, [theirs.fileno(), *files]) as machine:
                theirs.close()
                control = _Control(ours)
                async with asyncio.timeout(_RESTORE_TIMEOUT_S):
                    await control.call("qmp_capabilities")
                    # The memory is in its own file, and is mapped, not read.
                    only_devices = [{"capability": "x-ignore-shared", "state": True}]
                    await control.call("migrate-set-capabilities", capabilities=only_devices)
                yield machine, control


def _command(snapshot: Snapshot, second_disk: str, *, restoring: bool) -> list[str]:
    shape, accelerator = snapshot.shape, snapshot.accelerator
    sharing = "off" if restoring else "on"
    accel, cpu = _ACCELERATORS[accelerator]
    options = [
        ("-machine", "microvm,pcie=off,usb=off,memory-backend=ram"),
        ("-object", f"memory-backend-file,id=ram,size={shape.ram_mb}M,mem-path=/proc/self/fd/0,share={sharing}"),
        ("-accel", accel),
        ("-cpu", cpu),
        ("-smp", str(shape.cpus)),
        ("-m", str(shape.ram_mb)),
        ("-display", "none"),
        ("-kernel", f"{layout.IMAGE}/{guest_image.KERNEL}"),
        ("-initrd", f"{layout.IMAGE}/{guest_image.INITRAMFS}"),
        ("-append", _KERNEL_OPTIONS + (f" tsc_early_khz={parts.tsc_khz()}" if accelerator == EMULATION else "")),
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
    for name, path in (("root", f"{layout.IMAGE}/{guest_image.ROOT}"), ("environment", second_disk)):
        options.append(("-drive", f"id={name},file={path},format=raw,if=none,readonly=on,file.locking=off"))
        options.append(("-device", f"virtio-blk-device,drive={name}"))
    return [
        str(parts.QEMU),
        "-nodefaults",
        "-no-user-config",
        "-no-reboot",
        *(word for pair in options for word in pair),
    ]
