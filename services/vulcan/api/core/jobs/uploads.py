"""The upload of an artifact that a worker announced with its result. A signature takes the place of a credential."""

import hmac
import io
from collections.abc import AsyncIterator, Callable
from datetime import UTC, datetime, timedelta

from vulcan.api.core.context import Context
from vulcan.api.core.jobs import artifacts
from vulcan.api.http.buffers import SMALL_BYTES, Reservation
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity.caller import Unauthenticated
from vulcan_events.content import Blob
from vulcan_events.log.errors import NotFound
from vulcan_events.log.stream import is_token
from vulcan_events.workload import Workload

# A signature is good for this long after the job has finished.
_VALIDITY = timedelta(hours=1)
# A tenant's large uploads take turns, and a worker may not know to try again.
_PATIENCE_S = 60


async def receive(
    context: Context,
    tenant: str,
    job_id: str,
    signature: str,
    declared_bytes: int,
    open_body: Callable[[], AsyncIterator[bytes]],
) -> None:
    """Store the artifact that a signature is for.

    `declared_bytes` is the size that the request states, or 0. `open_body` lifts the time limit on the request's body,
    so it is called only once the signature has been checked.
    """
    job, blob = await _find_signed(context, tenant, job_id, signature)
    if declared_bytes > blob.size_bytes:
        raise _too_large(blob)
    # The request has no caller, so its own reservation in the buffers would not be counted as the job's tenant's.
    reservation = Reservation(context.buffers, job.tenant)
    content = io.BytesIO()
    try:
        if blob.size_bytes > SMALL_BYTES:
            await context.buffers.resize(reservation, blob.size_bytes, _PATIENCE_S)
        masker = await context.jobs.masker(job)
        file_masker = await masker.for_files()
        async for piece in file_masker.pieces(_of_announced_size(open_body(), blob)):
            content.write(piece)
        await context.log.blobs.fill(blob, content.getvalue())
    finally:
        content.close()
        context.buffers.release(reservation)


async def _find_signed(context: Context, tenant: str, job_id: str, signature: str) -> tuple[Workload, Blob]:
    """Return the job and the blob that a signature is for. Every refusal is the same, so that it reveals nothing."""
    refusal = Unauthenticated("this upload URL is not valid, or has expired")
    if not is_token(tenant):
        raise refusal
    try:
        job = await context.jobs.load(tenant, job_id)
    except NotFound:
        raise refusal from None
    if job.finished_at is None or datetime.now(UTC) > job.finished_at + _VALIDITY:
        raise refusal
    for artifact in artifacts.announced(job):
        if hmac.compare_digest(artifacts.signature(job, artifact.path).encode(), signature.encode()):
            return job, artifact.blob
    raise refusal


async def _of_announced_size(pieces: AsyncIterator[bytes], blob: Blob) -> AsyncIterator[bytes]:
    """Pass the pieces on, and refuse them unless they come to exactly the blob's size."""
    received_bytes = 0
    async for piece in pieces:
        received_bytes += len(piece)
        if received_bytes > blob.size_bytes:
            raise _too_large(blob)
        yield piece
    if received_bytes < blob.size_bytes:
        raise BadRequest(f"the file was announced with {blob.size_bytes} bytes, and has {received_bytes}")


def _too_large(blob: Blob) -> ApiError:
    return ApiError(413, f"the file was announced with {blob.size_bytes} bytes")
