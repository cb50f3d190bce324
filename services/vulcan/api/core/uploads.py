"""The commands and queries on uploads: files that a tenant stores once, and names in the cases of many workloads.

An upload's id is the SHA-256 of its content. So a client can tell that it need not send a file again, and a request
that is repeated stores nothing twice.
"""

import asyncio
import hashlib
import io
import re
import tempfile
from collections.abc import AsyncIterator, Callable, Iterable

from vulcan.api.http import buffers
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Caller
from vulcan.buffering.spool import PIECE_BYTES
from vulcan.server.settings import Settings
from vulcan_events.content import Blob
from vulcan_events.log import Log
from vulcan_events.log.errors import Conflict, NotFound
from vulcan_events.upload import Deleted, Stored, Upload

_ID = re.compile(r"[0-9a-f]{64}")
# An upload has little in memory, but its room in the buffers also bounds how many wait on this node's disk at once.
_RESERVED_BYTES = 4 << 20
_LOOKED_UP_AT_ONCE = 16


class Uploads:
    def __init__(self, settings: Settings, log: Log) -> None:
        self._settings = settings
        self._log = log

    async def store(self, caller: Caller, declared_bytes: int, open_body: Callable[[], AsyncIterator[bytes]]) -> Upload:
        """Store a request's body, unless the tenant has it already. `declared_bytes` is its stated size, or 0."""
        self._require_within_limit(declared_bytes)
        await buffers.reserve(_RESERVED_BYTES)
        # The id is known only at the end, so the content waits in a file.
        with self._new_file() as file:
            sha256 = await self._receive(open_body(), file)
            if existing := await self.find(caller.tenant, sha256):
                return existing
            file.seek(0)
            async with self._log.blobs.discarding_if_refused() as blobs:
                blobs.append(await self._log.blobs.put_file(caller.tenant, file, sha256))
                return await self._record(caller, blobs[0])

    async def find(self, tenant: str, upload_id: str) -> Upload | None:
        """Return an upload, or None if there never was one, or it has been deleted or has expired."""
        if not _ID.fullmatch(upload_id):
            return None
        upload = await self._log.uploads.find(tenant, upload_id)
        if upload and not upload.is_deleted and await self._log.blobs.has(upload.blob):
            return upload
        return None

    async def blobs(self, tenant: str, upload_ids: Iterable[str]) -> dict[str, Blob]:
        """Return the blob of each upload by its id, or refuse the request that names them."""
        wanted = sorted(set(upload_ids))
        blobs = {}
        for start in range(0, len(wanted), _LOOKED_UP_AT_ONCE):
            some = wanted[start : start + _LOOKED_UP_AT_ONCE]
            found = await asyncio.gather(*(self.find(tenant, upload_id) for upload_id in some))
            for upload_id, upload in zip(some, found, strict=True):
                if upload is None:
                    raise BadRequest(f"there is no upload {upload_id[:80]!r}: it may have expired or been deleted")
                blobs[upload_id] = upload.blob
        return blobs

    async def delete(self, caller: Caller, upload_id: str) -> None:
        """Remove an upload's content from the log. Raise NotFound if there never was such an upload."""
        if not _ID.fullmatch(upload_id):
            raise NotFound("upload not found")

        def decide(upload: Upload) -> Deleted | None:
            return None if upload.is_deleted else Deleted()

        deleted = await self._log.uploads.execute(caller.tenant, upload_id, caller.origin, decide)
        await self._log.blobs.delete(deleted.state.blob.name)

    def _require_within_limit(self, size_bytes: int) -> None:
        limit_mb = self._settings.max_upload_mb
        if size_bytes > limit_mb << 20:
            message = f"an upload may have {limit_mb} MB (VULCAN_MAX_UPLOAD_MB)"
            raise ApiError(413, message, headers={"Connection": "close"})

    def _new_file(self) -> io.BufferedRandom:
        directory = self._settings.cache_path
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            return tempfile.TemporaryFile(dir=directory)
        except OSError as error:
            raise _cannot_keep(error) from None

    async def _receive(self, pieces: AsyncIterator[bytes], file: io.BufferedRandom) -> str:
        """Write the pieces to a file, and return the hex SHA-256 of them all."""
        digest = hashlib.sha256()

        def write(data: bytearray) -> None:
            digest.update(data)
            try:
                file.write(data)
                file.flush()
            except OSError as error:
                raise _cannot_keep(error) from None

        size_bytes = 0
        unwritten = bytearray()
        async for piece in pieces:
            size_bytes += len(piece)
            self._require_within_limit(size_bytes)
            unwritten += piece
            if len(unwritten) >= PIECE_BYTES:
                await asyncio.to_thread(write, unwritten)
                unwritten = bytearray()
        await asyncio.to_thread(write, unwritten)
        return digest.hexdigest()

    async def _record(self, caller: Caller, blob: Blob) -> Upload:
        """Make a blob the upload's content. If another request has stored the same meanwhile, this one is dropped."""
        uploads = self._log.uploads
        try:
            return (await uploads.create(caller.tenant, blob.sha256, caller.origin, Stored(blob))).state
        except Conflict:
            if existing := await self.find(caller.tenant, blob.sha256):
                await self._log.blobs.discard(blob)
                return existing
        return (await uploads.execute(caller.tenant, blob.sha256, caller.origin, lambda _: Stored(blob))).state


def _cannot_keep(error: OSError) -> ApiError:
    message = f"the server cannot keep the upload in its cache directory: {error.strerror}"
    return ApiError(503, message, headers={"Connection": "close"})
