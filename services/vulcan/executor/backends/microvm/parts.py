"""Finds what a microVM is made of: QEMU, a kernel with its modules, and the tools to build a guest image."""

import gzip
import lzma
import os
import re
from collections.abc import Callable
from pathlib import Path

from msgspec import Struct

from vulcan.executor.node import tools
from vulcan.server import binaries
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings

PACKAGES = "qemu-system-x86 linux-image-cloud-amd64 busybox-static erofs-utils"
# It runs in the jail, which has the host's /usr/bin and not /usr/local.
QEMU = Path("/usr/bin/qemu-system-x86_64")
_MODULES = ("virtio_mmio", "virtio_blk", "virtio_console", "crc32c_generic", "erofs")
_UNPACK: dict[str, Callable[[bytes], bytes]] = {".xz": lzma.decompress, ".gz": gzip.decompress, ".ko": bytes}


class Parts(Struct, frozen=True, kw_only=True):
    qemu_version: str
    kernel: Path
    kernel_version: str
    busybox: Path
    mkfs: Path

    @property
    def modules(self) -> Path:
        return self.kernel.parent.parent / "lib/modules" / self.kernel_version


async def find(settings: Settings) -> Parts:
    if os.uname().machine != "x86_64":
        raise Missing("QEMU's microvm machine is for x86-64 only")
    advice = f"(Debian: apt install {PACKAGES}), then run `vulcan setup microvm`"
    if not QEMU.exists():
        raise Missing(f"{QEMU} is not installed {advice}")
    installed = sorted(Path("/boot").glob("vmlinuz-*-cloud-amd64"), key=lambda path: _numbers(path.name))
    kernel = Path(settings.kernel).absolute() if settings.kernel else next(reversed(installed), None)
    if kernel is None or not os.access(kernel, os.R_OK):
        raise Missing(f"no readable guest kernel is at {kernel or '/boot/vmlinuz-*-cloud-amd64'} {advice}")
    return Parts(
        qemu_version=binaries.dotted(await binaries.version_of(QEMU)),
        kernel=kernel,
        kernel_version=kernel.name.removeprefix("vmlinuz-"),
        busybox=tools.require("busybox", PACKAGES),
        mkfs=tools.require("mkfs.erofs", PACKAGES),
    )


def load_order(parts: Parts) -> dict[str, bytes]:
    """The modules that the guest needs and the kernel lacks, each after those that it depends on."""
    if not parts.modules.is_dir():
        raise Missing(f"the guest kernel's modules are not at {parts.modules}")
    files = {path.name.partition(".")[0].replace("-", "_"): path for path in parts.modules.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        if name in ordered or name not in files:
            return
        if files[name].suffix not in _UNPACK:
            raise Missing(f"cannot unpack {files[name]}: use Debian's cloud kernel")
        content = _UNPACK[files[name].suffix](files[name].read_bytes())
        needed = re.search(rb"\0depends=([\w,-]*)\0", content)
        for other in needed[1].decode().replace("-", "_").split(",") if needed else ():
            add(other)
        ordered[name] = content

    for module in _MODULES:
        add(module)
    return ordered


def tsc_khz() -> int:
    """The rate of the host's time stamp counter, which an emulated guest shares.

    Left to measure it, the guest fails whenever emulation is uneven, and then hangs.
    """
    found = re.search(r"^bogomips\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    if not found:
        raise Missing("/proc/cpuinfo does not give this processor's rate")
    # Linux reports twice the rate in MHz.
    return round(float(found[1]) / 2) * 1000


def _numbers(name: str) -> list[int]:
    return list(map(int, re.findall(r"\d+", name)))
