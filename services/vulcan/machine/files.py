"""Operations on a sandbox's files. Every path is resolved inside the machine, so none can lead to the host."""

from collections.abc import AsyncGenerator, AsyncIterable
from contextlib import suppress
from datetime import UTC, datetime
from typing import Annotated, Literal

from msgspec import Meta, Struct

from vulcan.guest import wire
from vulcan.machine.link import Done, Hex, Link

_EPOCH = datetime.fromtimestamp(0, UTC)


class Details(Struct, frozen=True, kw_only=True):
    """The type, size and time of change of a file or a directory."""

    type: Literal["file", "directory", "symlink", "other"]
    size: Annotated[int, Meta(ge=0)]
    modified: float

    @property
    def modified_at(self) -> datetime:
        """Return the time of the last change, or the epoch if a program has set one that is out of range."""
        with suppress(OSError, OverflowError, ValueError):
            return datetime.fromtimestamp(self.modified, UTC)
        return _EPOCH


class Listed(Details, frozen=True, kw_only=True):
    """One entry of a directory's listing."""

    # The path is relative to the directory that was listed.
    path: Hex


class Listing(Struct, frozen=True):
    """One page of a directory's listing."""

    entries: list[Listed]
    more: bool


class _Created(Struct):
    created: bool


class Files:
    """The files of one machine. Each operation raises GuestError if the machine's own kernel refuses it."""

    def __init__(self, link: Link) -> None:
        self._link = link

    async def upload(self, path: bytes, pieces: AsyncIterable[bytes], *, append: bool) -> tuple[int, int]:
        """Write a file, and return the number of bytes written and the file's new size.

        The file is changed only if all of the bytes can be written.
        """
        written = 0
        with self._link.open("upload", path=path.hex(), append=append) as channel:
            async for piece in pieces:
                await channel.write(piece)
                written += len(piece)
                if channel.closed:
                    break
            channel.signal(wire.EOF)
            details = await channel.result(Details)
            return written, details.size

    async def download(self, path: bytes) -> AsyncGenerator[bytes, None]:
        with self._link.open("read", path=path.hex()) as channel:
            async for _, piece in channel.pieces():
                yield piece
            await channel.result(Done)

    async def stat(self, path: bytes) -> Details:
        return await self._link.call("stat", Details, path=path.hex())

    async def list(self, path: bytes, after: bytes, limit: int, *, recursive: bool) -> Listing:
        """Return up to `limit` entries of a directory that come after the relative path `after`."""
        return await self._link.call(
            "browse", Listing, path=path.hex(), after=after.hex(), limit=limit, recursive=recursive
        )

    async def make_directory(self, path: bytes, *, parents: bool) -> bool:
        """Make a directory, and return False if it was already there."""
        answer = await self._link.call("mkdir", _Created, path=path.hex(), parents=parents)
        return answer.created

    async def remove(self, path: bytes, *, recursive: bool) -> None:
        await self._link.call("remove", Done, path=path.hex(), recursive=recursive)
