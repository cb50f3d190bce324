"""The object store, for what is too large for an event.

NATS stores an object in one stream, as *pieces* of content on one subject and a *description* on another. This module
writes through nats-py's object store, but reads and deletes those messages itself, for the reasons given below.
"""

import base64
import hashlib
import io
import logging
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import asynccontextmanager, suppress

from nats.js.api import ObjectInfo
from nats.js.errors import BucketNotFoundError, NotFoundError
from nats.js.object_store import ObjectStore
from ulid import ULID

from vulcan_events.content import Blob
from vulcan_events.log.connection import Client
from vulcan_events.log.errors import BlobMissing, LogUnavailable, translating_errors
from vulcan_events.log.stream import REQUEST_TIMEOUT_S, Stream, subject
from vulcan_events.long_work import paced

BUCKET = "VULCAN_BLOBS"
_HASHED_AT_ONCE_BYTES = 256 << 10

logger = logging.getLogger(__name__)


async def sha256_of(data: bytes) -> str:
    """Return the hex SHA-256 of data of any size, without holding up the event loop."""
    if len(data) <= _HASHED_AT_ONCE_BYTES:
        return hashlib.sha256(data).hexdigest()
    digest = hashlib.sha256()
    async for start in paced(range(0, len(data), _HASHED_AT_ONCE_BYTES)):
        digest.update(data[start : start + _HASHED_AT_ONCE_BYTES])
    return digest.hexdigest()


class Blobs:
    """The blobs of all tenants."""

    def __init__(self, client: Client, store: ObjectStore) -> None:
        self._store = store
        self.stream = Stream(client, f"OBJ_{BUCKET}")

    @classmethod
    async def open(cls, client: Client, replicas: int) -> "Blobs":
        """Return the store, after creating it if it does not exist."""
        jetstream = client.jetstream(timeout=REQUEST_TIMEOUT_S)
        with translating_errors():
            try:
                return cls(client, await jetstream.object_store(BUCKET))
            except BucketNotFoundError:
                return cls(client, await jetstream.create_object_store(BUCKET, replicas=replicas))

    async def put(self, tenant: str, data: bytes) -> Blob:
        """Store data under a new name, and return the reference to put in an event."""
        name = _new_name(tenant)
        with translating_errors():
            await self._store.put(name, data)
        return Blob(name, len(data), await sha256_of(data))

    async def put_file(self, tenant: str, file: io.BufferedIOBase, sha256: str) -> Blob:
        """Do as `put` does for the rest of an open file, whose hash the caller knows. It is read piece by piece."""
        name = _new_name(tenant)
        with translating_errors():
            stored = await self._store.put(name, file)
        return Blob(name, stored.size or 0, sha256)

    async def discard(self, *unused: Blob) -> None:
        """Delete blobs that no event refers to. A failure only wastes their room, so it is logged and not raised."""
        for blob in unused:
            try:
                await self.delete(blob.name)
            except LogUnavailable as error:
                logger.warning("cannot delete an unused blob", extra={"blob": blob.name, "error": str(error)})

    @asynccontextmanager
    async def discarding_if_refused(self) -> AsyncIterator[list[Blob]]:
        """Yield a list for the blobs that a command stores ahead of its event. They are deleted if the block fails.

        They stay after LogUnavailable or a cancellation, since the event may then have been written after all.
        """
        stored: list[Blob] = []
        try:
            yield stored
        except LogUnavailable:
            raise
        except Exception:
            await self.discard(*stored)
            raise

    async def delete(self, name: str) -> None:
        """Remove a blob's content and its description. The store's own `delete` leaves a marker for ever."""
        with translating_errors(), suppress(NotFoundError):
            info = await self._store.get_info(name)
            # The description goes last, so that a deletion which was cut short can be repeated.
            for matching in (_pieces_subject(info.nuid), _description_subject(name)):
                await self.stream.call("STREAM.PURGE", {"filter": matching})

    async def fill(self, announced: Blob, data: bytes) -> None:
        """Store a blob that was named before its content was known, unless that has been done."""
        with translating_errors():
            try:
                await self._store.get_info(announced.name)
            except NotFoundError:
                await self._store.put(announced.name, data)

    async def describe(self, blob: Blob) -> ObjectInfo:
        """Return what the store knows of a blob, or raise BlobMissing."""
        with translating_errors():
            try:
                return await self._store.get_info(blob.name)
            except NotFoundError:
                # A blob with a hash was stored once. One without may never have been filled.
                state = "no longer stored" if blob.sha256 else "not stored"
                raise BlobMissing(f"the blob {blob.name} is {state}") from None

    async def has(self, blob: Blob) -> bool:
        """Return whether a blob is stored now."""
        try:
            await self.describe(blob)
        except BlobMissing:
            return False
        return True

    async def read(self, blob: Blob) -> AsyncGenerator[bytes, None]:
        """Yield a blob piece by piece. Raise BlobMissing if it is gone, or after the last piece if it is damaged.

        The store's own `get` is not used, because it makes a consumer for each call and can wait for ever.
        """
        info = await self.describe(blob)
        digest = hashlib.sha256()
        async for message in self.stream.read(_pieces_subject(info.nuid)):
            digest.update(message.data)
            yield message.data
        if blob.sha256 and blob.sha256 != digest.hexdigest():
            raise BlobMissing(f"the blob {blob.name} is damaged")

    async def get(self, blob: Blob) -> bytes:
        """Return the whole of a blob, or raise BlobMissing."""
        return b"".join([piece async for piece in self.read(blob)])


def _new_name(tenant: str) -> str:
    # No name is given out twice, because overwriting an object purges it under its readers.
    return subject("tenant", tenant, str(ULID()))


def _pieces_subject(nuid: str) -> str:
    return f"$O.{BUCKET}.C.{nuid}"


def _description_subject(name: str) -> str:
    return f"$O.{BUCKET}.M.{base64.urlsafe_b64encode(name.encode()).decode()}"
