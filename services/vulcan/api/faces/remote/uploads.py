"""Artifacts that are too large for a request: announced with the result, and then sent to a signed URL."""

from functools import partial
from urllib.parse import urlencode

from litestar import put

from vulcan.api.core.context import context_of
from vulcan.api.core.jobs import artifacts, uploads, wire
from vulcan.api.faces.remote.callers import JobId
from vulcan.api.http import inputs
from vulcan.api.http.identity import Access
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, Contract, Parameter
from vulcan_events.workload import Workload

_SIGNED = [Parameter(name, str, "As in the uploadUrl.") for name in ("tenant", "signature")]


class Upload(wire.Camel):
    path: str
    upload_url: str


def expected(base_url: str, job: Workload) -> list[Upload]:
    """Return where to upload each of a job's artifacts that was only announced."""
    url = f"{base_url.rstrip('/')}/api/internal/jobs/{job.id}/upload"
    found = []
    for artifact in artifacts.announced(job):
        query = urlencode({"tenant": job.tenant, "signature": artifacts.signature(job, artifact.path)})
        found.append(Upload(artifact.path, f"{url}?{query}"))
    return found


@put(
    "/api/internal/jobs/{job_id:str}/upload",
    status_code=204,
    access=Access.OWN_CHECK,
    contract=Contract({204: None}, {BYTES: bytes}, _SIGNED),
)
async def upload_artifact(request: HttpRequest, job_id: JobId) -> None:
    """Upload the bytes of an announced artifact. The first whole upload stands."""
    await uploads.receive(
        context_of(request),
        tenant=request.query_params.get("tenant", ""),
        job_id=job_id,
        signature=request.query_params.get("signature", ""),
        declared_bytes=int(request.headers.get("content-length") or 0),
        open_body=partial(inputs.streamed_body, request),
    )


ROUTES = [upload_artifact]
