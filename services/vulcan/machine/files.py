"""A sandbox's files. Every path is resolved inside the machine, so none can lead to the host."""

from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from vulcan.guest import wire
from vulcan.machine.link import Done, Hex, Link

_EPOCH = datetime.fromtimestamp(0, UTC)


class Details(Struct, frozen=True, kw_only=True):
    type: Literal["file", "directory", "symlink", "other"]
    size: Annotated[int, Meta(ge=0)]
    modified: float

    @property
    def modified_at(self) -> datetime:
        """A program can set any time."""
        with suppress(OSError, OverflowError, ValueError):
            return datetime.fromtimestamp(self.modified, UTC)
        return _EPOCH


class Listed(Details, frozen=True, kw_only=True):
    # Relative to the directory that was listed.
    path: Hex


class Listing(Struct, frozen=True):
    entries: list[Listed]
    more: bool


class _Made(Struct):
    created: bool


class Files:
    """Each raises GuestError where the machine's own kernel refuses."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def upload(self, path: bytes, pieces: AsyncIterable[bytes], *, append: bool) -> tuple[int, int]:
        """The bytes written and the file's size. It changes the file only if all are written."""
        written = 0
        with self._link.open("upload", path=path.hex(), append=append) as channel:
            async for piece in pieces:
                await channel.write(piece)
                written += len(piece)
                if channel.closed:
                    break
            channel.signal(wire.EOF)
            return written, (await channel.result(Details)).size

    async def download(self, path: bytes) -> AsyncGenerator[bytes, None]:
        with self._link.open("read", path=path.hex()) as channel:
            async for _, piece in channel.pieces():
                yield piece
            await channel.result(Done)

    async def stat(self, path: bytes) -> Details:
        return await self._link.call("stat", Details, path=path.hex())

    async def list(self, path: bytes, after: bytes, limit: int, *, recursive: bool) -> Listing:
        return await self._link.call(
            "browse", Listing, path=path.hex(), after=after.hex(), limit=limit, recursive=recursive
        )

    async def make_directory(self, path: bytes, *, parents: bool) -> bool:
        return (await self._link.call("mkdir", _Made, path=path.hex(), parents=parents)).created

    async def remove(self, path: bytes, *, recursive: bool) -> None:
        await self._link.call("remove", Done, path=path.hex(), recursive=recursive)
