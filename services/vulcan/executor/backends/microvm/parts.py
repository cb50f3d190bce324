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
# Later packages keep the kernel among its modules, and copy it to /boot only when they are installed.
_USUAL_KERNELS = ("boot/vmlinuz-*-cloud-amd64", "usr/lib/modules/*-cloud-amd64/vmlinuz*")
_MODULE_DIRECTORIES = ("usr/lib/modules", "lib/modules")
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
        """Return the directory of the kernel's modules, in the tree that the kernel's package was unpacked into."""
        is_among_its_modules = self.kernel.parent.name == self.kernel_version
        if is_among_its_modules:
            return self.kernel.parent
        places = [self.kernel.parent.parent / each / self.kernel_version for each in _MODULE_DIRECTORIES]
        return next(filter(Path.is_dir, places), places[0])


async def find(settings: Settings) -> Parts:
    """Return the parts. Raise Missing, with what to install, if the host lacks one."""
    if os.uname().machine != "x86_64":
        raise Missing("QEMU's microvm machine is for x86-64 only")
    advice = f"(Debian: apt install {PACKAGES}), then run `vulcan setup microvm`"
    if not QEMU.exists():
        raise Missing(f"{QEMU} is not installed {advice}")
    place = Path(settings.kernel or "/").absolute()
    kernel = _newest_kernel(place) if place.is_dir() else place
    if kernel is None or not os.access(kernel, os.R_OK):
        raise Missing(f"no readable guest kernel is at {kernel or place / _USUAL_KERNELS[0]} {advice}")
    return Parts(
        qemu_version=binaries.dotted(await binaries.version_of(QEMU)),
        kernel=kernel,
        kernel_version=_version_of(kernel),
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


def _newest_kernel(tree: Path) -> Path | None:
    """Return the newest cloud kernel of the host's own tree, or of one that a package was unpacked into."""
    kernels = [kernel for pattern in _USUAL_KERNELS for kernel in tree.glob(pattern)]
    return max(kernels, key=_version_numbers, default=None)


def _version_of(kernel: Path) -> str:
    if kernel.name.startswith("vmlinuz-"):
        return kernel.name.removeprefix("vmlinuz-")
    return kernel.parent.name


def _version_numbers(kernel: Path) -> list[int]:
    return [int(digits) for digits in re.findall(r"\d+", _version_of(kernel))]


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
