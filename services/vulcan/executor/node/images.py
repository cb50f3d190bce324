"""OCI images: fetched by skopeo, unpacked by umoci in a sandbox, and kept by digest."""

import asyncio
import hashlib
import os
from collections.abc import Coroutine
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec
from msgspec import Struct

from vulcan.executor.backends import bubblewrap
from vulcan.executor.node import store, tools
from vulcan.executor.node.tools import Progress, SetupFailed
from vulcan.guest import layout
from vulcan.server.settings import Settings
from vulcan_events import image as names

_AREA = "images"
_SIZE_CHECK_S = 0.5
_MOUNT_POINTS = ("/proc", "/dev", "/tmp", layout.WORKSPACE)


class Process(Struct, frozen=True, rename="pascal"):
    """The part of an image's configuration that says what to run."""

    entrypoint: tuple[str, ...] | None = None
    cmd: tuple[str, ...] | None = None
    env: tuple[str, ...] | None = None
    user: str | None = None
    working_dir: str | None = None


class Image(Struct, frozen=True, kw_only=True):
    reference: str
    digest: str
    process: Process
    size_bytes: int

    @property
    def root(self) -> str:
        """In the store."""
        return f"{_AREA}/{self.digest.replace(':', '-')}"


class _Descriptor(Struct):
    digest: str


class _Index(Struct):
    manifests: list[_Descriptor]


class _Manifest(Struct):
    config: _Descriptor


class _Configuration(Struct):
    architecture: str = ""
    config: Process | None = None


def require_tools() -> tuple[Path, Path]:
    return tools.require("skopeo", "skopeo umoci"), tools.require("umoci", "skopeo umoci")


class Images:
    def __init__(self, place: store.Store, settings: Settings) -> None:
        self._store = place
        self._settings = settings

    def all(self) -> list[Image]:
        found = map(self._read, (self._store.root / _AREA).glob("*.json"))
        return sorted((each for each in found if each), key=lambda each: each.reference)

    async def get(self, reference: str) -> Image:
        """The stored one, or else from its registry."""
        return self._read(self._record(reference)) or await self.pull(reference, refresh=False)

    async def pull(self, reference: str, progress: Progress | None = None, *, refresh: bool = True) -> Image:
        uses_tls = self._settings.allowed_registries().get(names.registry(reference))
        if uses_tls is None:
            raise SetupFailed(
                f"the image {reference} is not on this node, and {names.registry(reference)} is not in "
                "VULCAN_REGISTRIES; add it there, or use `vulcan images import`"
            )
        options = [f"--src-tls-verify={str(uses_tls).lower()}"]
        if self._settings.registry_auth_file:
            options.append(f"--src-authfile={self._settings.registry_auth_file}")
        return await self._take(reference, [*options, f"docker://{reference}"], progress, refresh=refresh)

    async def import_from(self, path: Path, reference: str, tag: str, progress: Progress | None = None) -> Image:
        """From an OCI layout, a tar of one, or a `docker save` archive. `tag` chooses among several images."""
        failures = []
        async with self._store.workbench(_AREA, "import") as bench:
            # skopeo would take a colon in the path for the start of a tag.
            (source := bench / "source").symlink_to(path.absolute())
            for transport in ["oci"] if path.is_dir() else ["docker-archive", "oci-archive"]:
                try:
                    return await self._take(reference, [f"{transport}:{source}{':' * bool(tag)}{tag}"], progress)
                except SetupFailed as error:
                    failures.append(f"as {transport}, {str(error).replace(str(source), str(path))}")
        raise SetupFailed("; ".join(failures))

    async def remove(self, reference: str) -> None:
        if not self._record(reference).exists():
            raise SetupFailed(f"there is no image {reference}")
        async with self._store.workbench(_AREA, "fetch"):
            self._record(reference).unlink()
            await asyncio.to_thread(self._prune)

    def _prune(self) -> None:
        used = {self._store.root / each.root for each in self.all()}
        for root in set(self._store.area(_AREA).glob("sha256-*")) - used:
            store.remove_tree(root)

    async def _take(self, reference: str, source: list[str], progress: Progress | None, refresh: bool = True) -> Image:
        # One at a time, so that the limit on their size holds.
        async with self._store.workbench(_AREA, "fetch") as bench:
            if not refresh and (known := self._read(self._record(reference))):
                return known
            try:
                async with asyncio.timeout(self._settings.pull_timeout_s):
                    image = await self._within_room(bench, self._fetch(reference, source, bench, progress))
            except TimeoutError:
                raise SetupFailed(f"{reference} took more than {self._settings.pull_timeout_s} s to fetch") from None
            if (bench / "root").exists():
                (bench / "root").rename(self._store.root / image.root)
            store.replace_file(self._record(reference), msgspec.json.encode(image))
            await asyncio.to_thread(self._prune)
            return image

    async def _fetch(self, reference: str, source: list[str], bench: Path, progress: Progress | None) -> Image:
        skopeo, _ = require_tools()
        copy = [str(skopeo), "--insecure-policy", "--tmpdir", str(bench), "copy", "--remove-signatures"]
        await tools.run(f"fetch {reference}", *copy, *source, f"oci:{bench}/layout:image", progress=progress)
        digest, process = await asyncio.to_thread(_describe, reference, bench / "layout")
        image = Image(reference=reference, digest=digest, process=process, size_bytes=0)
        root = self._store.root / image.root
        if not root.is_dir():
            root = bench / "root"
            await self._unpack(reference, bench)
            await asyncio.to_thread(_make_usable, root, process.working_dir or "/")
        return msgspec.structs.replace(image, size_bytes=await asyncio.to_thread(store.size_bytes, root))

    async def _unpack(self, reference: str, bench: Path) -> None:
        """Layers are untrusted, so umoci can write only to the workbench."""
        _, umoci = require_tools()
        bwrap = (await bubblewrap.find(self._settings)).path
        walls = [str(bwrap), "--unshare-all", "--die-with-parent", "--cap-drop", "ALL", "--ro-bind", "/", "/"]
        unpack = [str(umoci), "raw", "unpack", "--rootless", "--image", f"{bench}/layout:image", f"{bench}/root"]
        await tools.run(f"unpack {reference}", *walls, "--dev", "/dev", "--bind", bench, bench, *unpack)

    async def _within_room(self, bench: Path, work: Coroutine[Any, Any, Image]) -> Image:
        room = (self._settings.images_mb << 20) - sum({each.digest: each.size_bytes for each in self.all()}.values())
        task = asyncio.create_task(work)
        try:
            while True:
                done, _ = await asyncio.wait([task], timeout=_SIZE_CHECK_S)
                if await asyncio.to_thread(store.size_bytes, bench) > room:
                    raise SetupFailed(
                        f"the image does not fit in VULCAN_IMAGES_MB={self._settings.images_mb}; "
                        "raise that, or use `vulcan images remove`"
                    )
                if done:
                    return task.result()
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _record(self, reference: str) -> Path:
        return self._store.root / _AREA / f"{hashlib.sha256(reference.encode()).hexdigest()}.json"

    def _read(self, record: Path) -> Image | None:
        with suppress(OSError, ValueError):
            image = msgspec.json.decode(record.read_bytes(), type=Image)
            return image if (self._store.root / image.root).is_dir() else None
        return None


def _describe(reference: str, directory: Path) -> tuple[str, Process]:
    def blob(descriptor: _Descriptor) -> bytes:
        return (directory / "blobs/sha256" / PurePosixPath(descriptor.digest.partition(":")[2]).name).read_bytes()

    try:
        [manifest] = msgspec.json.decode((directory / "index.json").read_bytes(), type=_Index).manifests
        described = msgspec.json.decode(
            blob(msgspec.json.decode(blob(manifest), type=_Manifest).config), type=_Configuration
        )
    except (OSError, ValueError) as error:
        raise SetupFailed(f"{reference} is not a usable image: {error}") from error
    here = {"x86_64": "amd64", "aarch64": "arm64"}.get(os.uname().machine)
    if described.architecture not in ("", here):
        raise SetupFailed(f"{reference} is for {described.architecture[:20]}, and this node is {here}")
    process = described.config or Process()
    encoded = msgspec.json.encode(process)
    if b"\\u0000" in encoded or len(encoded) > 1 << 17:
        raise SetupFailed(f"{reference} has NUL, or more than 128 KiB, in its command and environment")
    return manifest.digest, process


def _make_usable(root: Path, working_dir: str) -> None:
    store.make_readable(root)
    for name in _MOUNT_POINTS:
        place = root / name.lstrip("/")
        if place.is_symlink() or place.is_file():
            place.unlink()
    for name in (*_MOUNT_POINTS, os.path.normpath(f"/{working_dir}")):
        place = root
        for part in PurePosixPath(name).parts[1:]:
            place /= part
            # A link leads somewhere in the image when it runs, but to the host's files here.
            if place.is_symlink() or place.is_file():
                break
            with suppress(OSError):
                place.mkdir()
                place.chmod(0o755)
