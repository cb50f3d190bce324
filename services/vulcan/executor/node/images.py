"""The OCI images in this node's store.

skopeo copies an image into a workbench, and umoci unpacks it there, inside bubblewrap. The unpacked root then moves
into the store under its digest. A small record for each reference names that digest, so several references may share a
root, and a root that no record names is removed.
"""

import asyncio
import hashlib
import os
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from vulcan.catalog.plans import ImageCommand
from vulcan.executor.node import store, tools
from vulcan.executor.node.image_layouts import Process, read_layout
from vulcan.executor.node.tools import Progress, SetupFailed
from vulcan.guest import layout
from vulcan.server.settings import Settings
from vulcan_events.image import registry

_AREA = "images"
_SIZE_CHECK_S = 0.5
_MOUNT_POINTS = ("/proc", "/dev", "/tmp", layout.WORKSPACE)
_DEFAULT_PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


class Image(Struct, frozen=True, kw_only=True):
    """The record of a stored image."""

    reference: str
    digest: str
    process: Process
    size_bytes: int

    @property
    def root(self) -> str:
        """Return the path of its unpacked files, relative to the store."""
        return f"{_AREA}/{self.digest.replace(':', '-')}"

    def command(self) -> ImageCommand:
        """Return what the image says to run, in the form that a runtime's plan takes."""
        return ImageCommand(
            reference=self.reference,
            entrypoint=self.process.entrypoint or (),
            cmd=self.process.cmd or (),
            working_dir=self.process.working_dir or "",
        )

    def variables(self) -> dict[str, str]:
        """Return the environment variables that the image sets, with the usual PATH unless it has its own."""
        variables = {"PATH": _DEFAULT_PATH}
        for entry in self.process.env or ():
            name, _, value = entry.partition("=")
            if name:
                variables[name] = value
        return variables


def require_tools() -> tuple[Path, Path]:
    """Return the paths of skopeo and umoci, or raise Missing."""
    return tools.require("skopeo", "skopeo umoci"), tools.require("umoci", "skopeo umoci")


class Images:
    """The stored images, by their canonical references."""

    def __init__(self, node_store: store.Store, settings: Settings, bwrap: Callable[[], Path]) -> None:
        """`bwrap` returns the bubblewrap to unpack images in, or raises Missing."""
        self._bwrap = bwrap
        self._store = node_store
        self._settings = settings

    def all(self) -> list[Image]:
        found = (self._read(record) for record in (self._store.root / _AREA).glob("*.json"))
        return sorted((image for image in found if image), key=lambda image: image.reference)

    async def get(self, reference: str) -> Image:
        """Return the stored image, after pulling it if there is none."""
        if stored := self._read(self._record(reference)):
            return stored
        return await self.pull(reference, refresh=False)

    async def pull(self, reference: str, progress: Progress | None = None, *, refresh: bool = True) -> Image:
        """Fetch an image from its registry. Without `refresh`, one that has been stored meanwhile will do."""
        uses_tls = self._settings.allowed_registries().get(registry(reference))
        if uses_tls is None:
            raise SetupFailed(
                f"the image {reference} is not on this node, and {registry(reference)} is not in "
                "VULCAN_REGISTRIES; add it there, or use `vulcan images import`"
            )
        options = [f"--src-tls-verify={str(uses_tls).lower()}"]
        if self._settings.registry_auth_file:
            options.append(f"--src-authfile={self._settings.registry_auth_file}")
        return await self._add(reference, [*options, f"docker://{reference}"], progress, refresh=refresh)

    async def import_from(self, path: Path, reference: str, tag: str, progress: Progress | None = None) -> Image:
        """Store the image in an OCI layout, a tar of one, or a `docker save` archive. `tag` chooses among several."""
        transports = ["oci"] if path.is_dir() else ["docker-archive", "oci-archive"]
        failures = []
        async with self._store.workbench(_AREA, "import") as bench:
            # skopeo would take a colon in the path for the start of a tag.
            link = bench / "source"
            link.symlink_to(path.absolute())
            source = f"{link}:{tag}" if tag else str(link)
            for transport in transports:
                try:
                    return await self._add(reference, [f"{transport}:{source}"], progress, refresh=True)
                except SetupFailed as error:
                    cause = str(error).replace(str(link), str(path))
                    failures.append(f"as {transport}, {cause}")
        raise SetupFailed("; ".join(failures))

    async def remove(self, reference: str) -> None:
        if not self._record(reference).exists():
            raise SetupFailed(f"there is no image {reference}")
        # This workbench is only the lock, which keeps a fetch from adding a root meanwhile.
        async with self._store.workbench(_AREA, "fetch"):
            self._record(reference).unlink()
            await asyncio.to_thread(self._remove_unused_roots)

    async def _add(self, reference: str, source: list[str], progress: Progress | None, *, refresh: bool) -> Image:
        """Fetch and store an image. `source` holds the arguments that tell skopeo where it is."""
        timeout_s = self._settings.pull_timeout_s
        # Images are fetched one at a time, so that the limit on their total size holds.
        async with self._store.workbench(_AREA, "fetch") as bench:
            if not refresh and (stored := self._read(self._record(reference))):
                return stored
            try:
                async with asyncio.timeout(timeout_s):
                    image = await self._within_size_limit(bench, self._fetch(reference, source, bench, progress))
            except TimeoutError:
                raise SetupFailed(f"{reference} took more than {timeout_s} s to fetch, and timed out") from None
            if (bench / "root").exists():
                (bench / "root").rename(self._store.root / image.root)
            store.replace_file(self._record(reference), msgspec.json.encode(image))
            await asyncio.to_thread(self._remove_unused_roots)
            return image

    async def _fetch(self, reference: str, source: list[str], bench: Path, progress: Progress | None) -> Image:
        """Copy an image to the workbench, and unpack it as `root` there unless the store has that digest."""
        skopeo, _ = require_tools()
        copy = [str(skopeo), "--insecure-policy", "--tmpdir", str(bench), "copy", "--remove-signatures"]
        await tools.run(f"fetch {reference}", *copy, *source, f"oci:{bench}/layout:image", progress=progress)
        digest, process = await asyncio.to_thread(read_layout, reference, bench / "layout")
        image = Image(reference=reference, digest=digest, process=process, size_bytes=0)
        root = self._store.root / image.root
        if not root.is_dir():
            root = bench / "root"
            await self._unpack(reference, bench)
            await asyncio.to_thread(_make_usable, root, process.working_dir or "/")
        return replace(image, size_bytes=await asyncio.to_thread(store.size_bytes, root))

    async def _unpack(self, reference: str, bench: Path) -> None:
        """Unpack the workbench's layout. Layers are untrusted, so umoci can write only to the workbench."""
        _, umoci = require_tools()
        walls = [str(self._bwrap()), "--unshare-all", "--die-with-parent", "--cap-drop", "ALL"]
        mounts = ["--ro-bind", "/", "/", "--dev", "/dev", "--bind", str(bench), str(bench)]
        unpack = [str(umoci), "raw", "unpack", "--rootless", "--image", f"{bench}/layout:image", f"{bench}/root"]
        await tools.run(f"unpack {reference}", *walls, *mounts, *unpack)

    async def _within_size_limit(self, bench: Path, fetching: Coroutine[Any, Any, Image]) -> Image:
        """Run a fetch, and cancel it as soon as its workbench outgrows what VULCAN_IMAGES_MB leaves."""
        sizes_by_digest = {image.digest: image.size_bytes for image in self.all()}
        room_bytes = (self._settings.images_mb << 20) - sum(sizes_by_digest.values())
        task = asyncio.create_task(fetching)
        try:
            while True:
                done, _ = await asyncio.wait([task], timeout=_SIZE_CHECK_S)
                if await asyncio.to_thread(store.size_bytes, bench) > room_bytes:
                    raise SetupFailed(
                        f"the image does not fit in VULCAN_IMAGES_MB={self._settings.images_mb}; "
                        "raise that, or use `vulcan images remove`"
                    )
                if done:
                    return task.result()
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)

    def _remove_unused_roots(self) -> None:
        used = {self._store.root / image.root for image in self.all()}
        for root in set(self._store.area(_AREA).glob("sha256-*")) - used:
            store.remove_tree(root)

    def _record(self, reference: str) -> Path:
        return self._store.root / _AREA / f"{hashlib.sha256(reference.encode()).hexdigest()}.json"

    def _read(self, record: Path) -> Image | None:
        """Return a record's image, unless the record is missing or damaged or the image's files are gone."""
        with suppress(OSError, ValueError):
            image = msgspec.json.decode(record.read_bytes(), type=Image)
            if (self._store.root / image.root).is_dir():
                return image
        return None


def _make_usable(root: Path, working_dir: str) -> None:
    """Make an unpacked image readable, and give it the mount points and the working directory that it may lack."""
    store.make_readable(root)
    for mount_point in _MOUNT_POINTS:
        place = root / mount_point.lstrip("/")
        if place.is_symlink() or place.is_file():
            place.unlink()
    for directory in (*_MOUNT_POINTS, os.path.normpath(f"/{working_dir}")):
        _make_directory_within(root, directory)


def _make_directory_within(root: Path, directory: str) -> None:
    """Make a directory of an image, with its parents, as far as the first link or file on its path."""
    place = root
    for part in PurePosixPath(directory).parts[1:]:
        place /= part
        # A link leads somewhere in the image when it runs, but to the host's files here.
        if place.is_symlink() or place.is_file():
            return
        with suppress(OSError):
            place.mkdir()
            place.chmod(0o755)
