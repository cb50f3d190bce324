"""A microVM's kernel, initramfs and root disk, built from this host's own system."""

import asyncio
import hashlib
import os
import re
import shutil
import stat
from collections.abc import Iterable
from pathlib import Path

from vulcan.executor.backends.microvm import checksums, parts
from vulcan.executor.node import store, system, tools
from vulcan.executor.node.host import Host
from vulcan.executor.node.tools import Progress
from vulcan.guest import layout
from vulcan.server import binaries
from vulcan.server.binaries import Missing

AREA = "microvm"
KERNEL, INITRAMFS, ROOT = "kernel", "initramfs", "root.erofs"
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
_DATA = ("/usr/lib/locale/C.utf8", "/usr/share/zoneinfo")
_NOT_COPIED = shutil.ignore_patterns("site-packages", "dist-packages", "test", "config-*", "*.opt-[12].pyc")
# Another installation may share the cache.
_IMAGES_KEPT = 2


class GuestImage:
    def __init__(self, host: Host, found: parts.Parts) -> None:
        self._host = host
        self._parts = found
        self._toolchains = [host.toolchains[name] for name in ("python", "node", "bash") if name in host.toolchains]
        self.directory = host.store.root / AREA / self._fingerprint()

    def files(self) -> list[Path]:
        return [self.directory / name for name in (KERNEL, INITRAMFS, ROOT)]

    async def build(self, bench: Path, progress: Progress) -> None:
        """Replaces the directory, and so every snapshot of the old disk."""
        made = bench / "image"
        made.mkdir()
        progress(f"Packing the kernel {self._parts.kernel_version} and its modules")
        if await _libraries([self._parts.busybox]):
            raise Missing(f"{self._parts.busybox} is not statically linked (Debian: apt install busybox-static)")
        shutil.copyfile(self._parts.kernel, made / KERNEL)
        (made / INITRAMFS).write_bytes(await asyncio.to_thread(self._initramfs))
        progress("Building the root disk from this host's Python, Node and shell tools")
        programs = await asyncio.to_thread(self._stage, bench / "root")
        for library in await _libraries(programs):
            _copy(library, bench / "root", str(library))
        await self._make_disk(bench / "root", made / ROOT)
        await asyncio.to_thread(store.make_readable, made)
        for name in (KERNEL, INITRAMFS, ROOT):
            await checksums.seal(made / name)
        others = sorted(bench.parent.glob("[!.]*/"), key=lambda path: path.stat().st_mtime, reverse=True)
        for old in (self.directory, *others[_IMAGES_KEPT - 1 :]):
            await asyncio.to_thread(store.remove_tree, old)
        made.rename(self.directory)

    async def environment_disk(self, environment: str) -> str:
        """An environment as a disk, made on first use. Both are paths in the store."""
        source = self._host.store.root / environment
        disk = Path(f"{source}.erofs")
        if not disk.exists():
            async with self._host.store.workbench(AREA, "environment") as bench:
                if not disk.exists():
                    await self._make_disk(source, bench / "disk")
                    (bench / "disk").chmod(0o644)
                    (bench / "disk").rename(disk)
        return self._host.store.relative(disk)

    def _fingerprint(self) -> str:
        """Changes with anything that the image or a snapshot of it depends on."""
        digest = hashlib.sha256(repr((self._host.system.env, parts.tsc_khz())).encode())
        ours = [*Path(__file__).parent.glob("*.py"), *(self._host.system.root / layout.HOME[1:]).glob("guest/*.*")]
        for path in sorted(ours, key=lambda each: each.name):
            digest.update(path.read_bytes())
        theirs = [parts.QEMU, self._parts.kernel, self._parts.busybox, *(each.found_at for each in self._toolchains)]
        for path in theirs:
            digest.update(f"{path} {path.stat().st_size} {path.stat().st_mtime}".encode())
        return digest.hexdigest()[:16]

    def _initramfs(self) -> bytes:
        env = self._host.system.agent_environment(platform="microvm")
        command = [*(f"{name}={value}" for name, value in env.items()), *system.AGENT]
        files = {
            "init": (self._host.system.root / layout.HOME[1:] / "guest/init.sh").read_bytes(),
            "busybox": self._parts.busybox.read_bytes(),
            "command": "\n".join(command).encode(),
        }
        for position, (name, content) in enumerate(parts.load_order(self._parts).items()):
            files[f"modules/{position:02}-{name}.ko"] = content
        return _cpio(("dev", "root", "modules"), files)

    def _stage(self, root: Path) -> list[Path]:
        """Copies the system, and returns the host's programs and modules that may need libraries."""
        shutil.copytree(self._host.system.root, root, symlinks=True)
        (root / "sys").mkdir()
        found = (shutil.which(name, path="/usr/bin:/bin") for name in COMMANDS)
        sources = {path: Path(path) for path in (*filter(None, found), *_DATA)}
        for toolchain in self._toolchains:
            sources |= toolchain.files
        for target, source in sources.items():
            _copy(source, root, target)
        return [
            path
            for source in sources.values()
            for path in (source.glob("**/lib-dynload/*.so") if source.is_dir() else [source])
        ]

    async def _make_disk(self, directory: Path, disk: Path) -> None:
        await asyncio.to_thread(store.make_readable, directory)
        await tools.run("build a disk", self._parts.mkfs, "--quiet", "--all-root", "-x-1", disk, directory)


def _copy(source: Path, root: Path, target: str) -> None:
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
    """The system's shared libraries that these load. A toolchain brings its own along."""
    wanted = [str(path) for path in programs if path.exists()]
    listing = await binaries.output("sh", "-c", 'ldd "$@"; true', "ldd", *wanted) or ""
    return set(map(Path, re.findall(r"\s(/(?:usr/)?lib\S*) \(0x", listing)))


def _cpio(directories: Iterable[str], files: dict[str, bytes]) -> bytes:
    """In the "newc" format, which is the one that the kernel reads."""
    entries = [(name, stat.S_IFDIR | 0o755, b"") for name in directories]
    entries += [(name, stat.S_IFREG | 0o755, content) for name, content in files.items()]
    archive = bytearray()
    for inode, (name, mode, content) in enumerate([*entries, ("TRAILER!!!", 0, b"")], 1):
        fields = (inode, mode, 0, 0, 1, 0, len(content), 0, 0, 0, 0, len(name) + 1, 0)
        for piece in (b"070701" + b"%08x" * len(fields) % fields + name.encode() + b"\0", content):
            archive += piece
            archive += bytes(-len(archive) % 4)
    return bytes(archive)
