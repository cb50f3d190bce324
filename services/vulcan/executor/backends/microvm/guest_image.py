"""A microVM's kernel, initramfs and root disk, built from this host's own system.

The initramfs holds only what is needed to mount the root disk: BusyBox, some kernel modules and `guest/init.sh`. The
root disk is a read-only copy of the system that every machine gets, but with only a part of the host's /usr.
"""

import asyncio
import hashlib
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from vulcan import catalog
from vulcan.catalog.entries import Toolchain
from vulcan.executor.backends.microvm import checksums, cpio, parts
from vulcan.executor.node import store, system, tools
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.guest import layout
from vulcan.machine import MachineLost
from vulcan.server import binaries
from vulcan.server.binaries import Missing

# Guest images are in this area of the store, each in a directory that holds these three files and its snapshots.
AREA = "microvm"
KERNEL = "kernel"
INITRAMFS = "initramfs"
ROOT = "root.erofs"
# The host's whole /usr may be many gigabytes, so a guest gets the commands that scripts expect.
COMMANDS = """
    [ awk b2sum base32 base64 basename bash bc bzip2 cat chgrp chmod chown cksum cmp comm cp csplit cut date dd df
    diff dirname du echo egrep env expand expr factor false fgrep find flock fmt fold free getconf getent getopt grep
    groups gunzip gzip head hexdump hostname id install join jq kill link ln ls md5sum mkdir mkfifo mktemp mv nice
    nl nohup nproc numfmt od paste patch pgrep pkill pr printenv printf ps pwd readlink realpath rev rm rmdir sed seq
    setsid sh sha1sum sha224sum sha256sum sha384sum sha512sum shuf sleep sort split stat stty sum tac tail tar
    tee test timeout touch tr true truncate tsort tty uname unexpand uniq unlink unzip wc which whoami xargs xz yes
    zcat
""".split()  # noqa: SIM905
_DATA = ("/usr/lib/locale/C.utf8", "/usr/lib/os-release", "/usr/share/zoneinfo")
_NOT_COPIED = shutil.ignore_patterns("site-packages", "dist-packages", "test", "config-*", "*.opt-[12].pyc")
# A build leaves this many other images in place, because another installation may share the cache.
_OTHER_IMAGES_RETAINED = 1
_FINGERPRINT_CHARACTERS = 16
_LDD_TIMEOUT_S = 600


class GuestImage:
    """The guest image that suits this host as it is now. It may not have been built yet."""

    def __init__(self, host: Host, found: parts.Parts) -> None:
        self._host = host
        self._parts = found
        # The directory is worked out again whenever the host has a new system.
        self._directories: dict[system.System, Path] = {}

    @property
    def directory(self) -> Path:
        if self._host.system not in self._directories:
            self._directories[self._host.system] = self._host.store.root / AREA / self._fingerprint()
        return self._directories[self._host.system]

    @property
    def _toolchains(self) -> list[Toolchain]:
        found = self._host.toolchains
        return [found[name] for name in catalog.guest_image_runtimes() if name in found]

    @property
    def _guest_code(self) -> Path:
        return self._host.system.root / layout.HOME.lstrip("/") / "guest"

    def files(self) -> list[Path]:
        return [self.directory / name for name in (KERNEL, INITRAMFS, ROOT)]

    async def build(self, bench: Path, progress: Progress) -> None:
        """Build the image on a workbench. It replaces its directory, and with that every snapshot of the old disk."""
        intended = self.directory
        made = bench / "image"
        made.mkdir()
        progress(f"Packing the kernel {self._parts.kernel_version} and its modules")
        await self._pack_kernel(made)
        progress("Building the root disk from this host's Python, Node and shell tools")
        await self._build_root_disk(bench / "root", made / ROOT)
        await asyncio.to_thread(store.make_readable, made)
        for name in (KERNEL, INITRAMFS, ROOT):
            await checksums.record(made / name)
        if self.directory != intended:
            raise MachineLost("a toolchain was replaced while the guest image was being built")
        await self._remove_old_images(bench.parent)
        made.rename(intended)

    async def environment_disk(self, environment: str) -> str:
        """Return the disk that holds an environment, which is made on first use. Both are paths in the store."""
        source = self._host.store.root / environment
        disk = Path(f"{source}.erofs")
        if not disk.exists():
            async with self._host.store.workbench(AREA, "environment") as bench:
                # Someone else may have made it while this waited for the workbench.
                if not disk.exists():
                    made = bench / "disk"
                    await self._make_disk(source, made)
                    made.chmod(0o644)
                    made.rename(disk)
        return self._host.store.relative(disk)

    def _fingerprint(self) -> str:
        """Return a name that changes with anything that the image or a snapshot of it depends on."""
        digest = hashlib.sha256(repr((self._host.system.env, parts.tsc_khz())).encode())
        our_sources = [*Path(__file__).parent.glob("*.py"), *self._guest_code.glob("*.*")]
        for path in sorted(our_sources, key=lambda each: each.name):
            digest.update(path.read_bytes())
        hosts_programs = [parts.QEMU, self._parts.kernel, self._parts.busybox]
        hosts_programs += [toolchain.found_at for toolchain in self._toolchains]
        for path in hosts_programs:
            details = path.stat()
            digest.update(f"{path} {details.st_size} {details.st_mtime}".encode())
        return digest.hexdigest()[:_FINGERPRINT_CHARACTERS]

    async def _pack_kernel(self, directory: Path) -> None:
        if await _libraries([self._parts.busybox]):
            raise Missing(f"{self._parts.busybox} is not statically linked (Debian: apt install busybox-static)")
        shutil.copyfile(self._parts.kernel, directory / KERNEL)
        initramfs = await asyncio.to_thread(self._initramfs)
        (directory / INITRAMFS).write_bytes(initramfs)

    def _initramfs(self) -> bytes:
        env = self._host.system.agent_environment(platform="microvm")
        # init.sh passes these words to `env`.
        command = [f"{name}={value}" for name, value in env.items()]
        command += system.AGENT
        files = {
            "init": (self._guest_code / "init.sh").read_bytes(),
            "busybox": self._parts.busybox.read_bytes(),
            "command": "\n".join(command).encode(),
        }
        for position, (name, content) in enumerate(parts.load_order(self._parts).items()):
            files[f"modules/{position:02}-{name}.ko"] = content
        return cpio.pack(directories=("dev", "root", "modules"), files=files)

    async def _build_root_disk(self, root: Path, disk: Path) -> None:
        programs = await asyncio.to_thread(self._stage, root)
        for library in await _libraries(programs):
            _copy(library, root, str(library))
        await self._make_disk(root, disk)

    def _stage(self, root: Path) -> list[Path]:
        """Copy the guest's system to `root`. Return the host's programs and modules in it that may need libraries."""
        shutil.copytree(self._host.system.root, root, symlinks=True)
        programs: list[Path] = []
        for target, source in self._hosts_files().items():
            _copy(source, root, target)
            if source.is_dir():
                programs += source.glob("**/lib-dynload/*.so")
            else:
                programs.append(source)
        return programs

    def _hosts_files(self) -> dict[str, Path]:
        """Return the host's file or directory to copy to each path in the guest."""
        sources = {}
        for name in COMMANDS:
            if path := shutil.which(name, path="/usr/bin:/bin"):
                sources[path] = Path(path)
        for path in _DATA:
            sources[path] = Path(path)
        for toolchain in self._toolchains:
            sources.update(toolchain.files)
        return sources

    async def _make_disk(self, directory: Path, disk: Path) -> None:
        await asyncio.to_thread(store.make_readable, directory)
        # "-x-1" leaves out extended attributes.
        await tools.run("build a disk", self._parts.mkfs, "--quiet", "--all-root", "-x-1", disk, directory)

    async def _remove_old_images(self, area: Path) -> None:
        # The name of a workbench starts with a dot.
        newest_first = sorted(area.glob("[!.]*/"), key=lambda path: path.stat().st_mtime, reverse=True)
        for old in (self.directory, *newest_first[_OTHER_IMAGES_RETAINED:]):
            await asyncio.to_thread(store.remove_tree, old)


def _copy(source: Path, root: Path, target: str) -> None:
    """Copy a file or a directory of the host's, if it exists, to the path `target` below `root`."""
    place = root / target.lstrip("/")
    # /lib may be a link to usr/lib. It must lead to a place in the copy, and that must exist.
    parent = Path(os.path.realpath(place.parent))
    if not parent.is_relative_to(root):
        raise Missing(f"cannot copy {target} into the guest: a link on its way is absolute")
    parent.mkdir(parents=True, exist_ok=True)
    if source.is_dir():
        shutil.copytree(source, place, ignore=_NOT_COPIED, ignore_dangling_symlinks=True, dirs_exist_ok=True)
    elif source.exists() and not place.is_symlink():
        shutil.copy2(source, place)


async def _libraries(programs: Iterable[Path]) -> set[Path]:
    """Return the system's shared libraries that these programs load. A toolchain brings its own along."""
    existing = [str(path) for path in programs if path.exists()]
    # ldd fails if any of them is static or a script, but still lists the libraries of the others.
    listing = await binaries.ask("sh", "-c", 'ldd "$@"; true', "ldd", *existing, timeout_s=_LDD_TIMEOUT_S)
    return {Path(path) for path in re.findall(r"\s(/(?:usr/)?lib\S*) \(0x", listing)}
