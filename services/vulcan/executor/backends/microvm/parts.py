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
# QEMU runs in a cell, which has the host's /usr/bin and not /usr/local.
QEMU = Path("/usr/bin/qemu-system-x86_64")
_USUAL_KERNELS = "vmlinuz-*-cloud-amd64"
_MODULES = ("virtio_mmio", "virtio_blk", "virtio_console", "crc32c_generic", "erofs")
_UNPACK: dict[str, Callable[[bytes], bytes]] = {".xz": lzma.decompress, ".gz": gzip.decompress, ".ko": bytes}


class Parts(Struct, frozen=True, kw_only=True):
    """The programs and the kernel that were found on this host."""

    qemu_version: str
    kernel: Path
    kernel_version: str
    busybox: Path
    mkfs: Path

    @property
    def modules(self) -> Path:
        """Return the directory of the kernel's modules, which is in the `lib` beside the kernel's own directory."""
        return self.kernel.parent.parent / "lib/modules" / self.kernel_version


async def find(settings: Settings) -> Parts:
    """Return the parts. Raise Missing, with what to install, if the host lacks one."""
    if os.uname().machine != "x86_64":
        raise Missing("QEMU's microvm machine is for x86-64 only")
    advice = f"(Debian: apt install {PACKAGES}), then run `vulcan setup microvm`"
    if not QEMU.exists():
        raise Missing(f"{QEMU} is not installed {advice}")
    kernel = Path(settings.kernel).absolute() if settings.kernel else _newest_kernel()
    if kernel is None or not os.access(kernel, os.R_OK):
        place = kernel or f"/boot/{_USUAL_KERNELS}"
        raise Missing(f"no readable guest kernel is at {place} {advice}")
    return Parts(
        qemu_version=binaries.dotted(await binaries.version_of(QEMU)),
        kernel=kernel,
        kernel_version=kernel.name.removeprefix("vmlinuz-"),
        busybox=tools.require("busybox", PACKAGES),
        mkfs=tools.require("mkfs.erofs", PACKAGES),
    )


def load_order(parts: Parts) -> dict[str, bytes]:
    """Return, by name, the modules that the guest needs and the kernel lacks. Each comes after its dependencies."""
    if not parts.modules.is_dir():
        raise Missing(f"the guest kernel's modules are not at {parts.modules}")
    files = {_module_name(path.name): path for path in parts.modules.rglob("*.ko*")}
    ordered: dict[str, bytes] = {}

    def add(name: str) -> None:
        # A module that has no file is built into the kernel.
        if name in ordered or name not in files:
            return
        content = _unpack(files[name])
        for dependency in _dependencies(content):
            add(dependency)
        ordered[name] = content

    for module in _MODULES:
        add(module)
    return ordered


def tsc_khz() -> int:
    """Return the rate of the host's time stamp counter, which an emulated guest shares.

    If it is left to measure the rate, the guest fails whenever emulation is uneven, and then hangs.
    """
    found = re.search(r"^bogomips\s*: ([\d.]+)", Path("/proc/cpuinfo").read_text(), re.MULTILINE)
    if not found:
        raise Missing("/proc/cpuinfo does not give this processor's rate")
    # Linux reports twice the rate in MHz.
    return round(float(found[1]) / 2) * 1000


def _newest_kernel() -> Path | None:
    installed = sorted(Path("/boot").glob(_USUAL_KERNELS), key=_version_numbers)
    return installed[-1] if installed else None


def _version_numbers(kernel: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", kernel.name)]


def _module_name(file_name: str) -> str:
    """Return a module's name without any suffix. The kernel treats "-" in a name as "_"."""
    stem, _, _ = file_name.partition(".")
    return stem.replace("-", "_")


def _unpack(module: Path) -> bytes:
    if module.suffix not in _UNPACK:
        raise Missing(f"cannot unpack {module}: use Debian's cloud kernel")
    return _UNPACK[module.suffix](module.read_bytes())


def _dependencies(module: bytes) -> list[str]:
    found = re.search(rb"\0depends=([\w,-]*)\0", module)
    if found is None:
        return []
    return [_module_name(name) for name in found[1].decode().split(",")]
