"""Artifacts that are too large for a request: announced with the result, and then sent to a signed URL."""

import hmac
import io
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

from litestar import put

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import results, wire
from vulcan.api.faces.remote.callers import JobId
from vulcan.api.http import inputs
from vulcan.api.http.buffers import SMALL_BYTES, Claim
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.identity import Access
from vulcan.api.http.identity.caller import Unauthenticated
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, Contract, Parameter
from vulcan_events.log.events import NotFound
from vulcan_events.log.stream import is_token
from vulcan_events.workload import Workload

_VALIDITY = timedelta(hours=1)
# A tenant's large uploads take turns, and a worker may not know to try again.
_PATIENCE_S = 60
_SIGNED = [Parameter(name, str, "As in the uploadUrl.") for name in ("tenant", "signature")]


class Upload(wire.Camel):
    path: str
    upload_url: str


def expected(base_url: str, job: Workload) -> list[Upload]:
    url = f"{base_url.rstrip('/')}/api/internal/jobs/{job.id}/upload"
    paths = [a.path for a in job.result.artifacts if not a.blob.sha256]
    return [
        Upload(path, f"{url}?{urlencode({'tenant': job.tenant, 'signature': results.signature(job, path)})}")
        for path in paths
    ]


@put(
    "/api/internal/jobs/{job_id:str}/upload",
    status_code=204,
    access=Access.OWN_CHECK,
    contract=Contract({204: None}, {BYTES: bytes}, _SIGNED),
)
async def upload_artifact(request: HttpRequest, job_id: JobId) -> None:
    """The bytes of an announced artifact. The first whole upload stands."""
    context, (tenant, signature) = context_of(request), (request.query_params.get(each.name, "") for each in _SIGNED)
    unsigned = Unauthenticated("this upload URL is not valid, or has expired")
    try:
        job = await context.jobs.load(tenant if is_token(tenant) else "-", job_id)
    except NotFound:
        raise unsigned from None
    signed = (
        each
        for each in job.result.artifacts
        if hmac.compare_digest(results.signature(job, each.path).encode(), signature.encode())
    )
    blob = next((each.blob for each in signed if not each.blob.sha256), None)
    if blob is None or job.finished_at is None or datetime.now(UTC) > job.finished_at + _VALIDITY:
        raise unsigned
    if int(request.headers.get("content-length") or 0) > blob.size_bytes:
        raise ApiError(413, f"the file was announced with {blob.size_bytes} bytes")
    # The request has no caller, so its own claim on the buffers would not be counted as the job's tenant's.
    claim, content = Claim(context.buffers, job.tenant), io.BytesIO()
    try:
        if blob.size_bytes > SMALL_BYTES:
            await context.buffers.resize(claim, blob.size_bytes, _PATIENCE_S)
        masker = await (await context.jobs.masker(job)).for_files()
        async for piece in masker.pieces(_announced_body(request, blob.size_bytes)):
            content.write(piece)
        await context.log.blobs.fill(blob, content.getvalue())
    finally:
        content.close()
        context.buffers.release(claim)


async def _announced_body(request: HttpRequest, size_bytes: int) -> AsyncIterator[bytes]:
    announced, received = f"the file was announced with {size_bytes} bytes", 0
    async for piece in inputs.streamed_body(request):
        received += len(piece)
        if received > size_bytes:
            raise ApiError(413, announced)
        yield piece
    if received < size_bytes:
        raise BadRequest(f"{announced}, and has {received}")


ROUTES = [upload_artifact]
