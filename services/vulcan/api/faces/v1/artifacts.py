"""The files that a workload left under /workspace/out."""

import mimetypes
from pathlib import PurePosixPath
from urllib.parse import unquote

from litestar import get
from litestar.types import ASGIApp
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.faces.v1.workloads import Id
from vulcan.api.http import buffers
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.long_json import long_list
from vulcan.api.http.openapi import BYTES, Contract
from vulcan.api.http.streaming import as_json, download
from vulcan_events.log.errors import NotFound


class Artifact(Struct):
    path: str
    size: int
    sha256: str


class Artifacts(Struct):
    workload_id: str
    artifacts: list[Artifact]


@get("/v1/workloads/{id:str}/artifacts", access=Access.USER, contract=Contract({200: Artifacts}))
async def list_artifacts(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """List the files that the workload left under /workspace/out."""
    workload = await context_of(request).workloads.get(identify(request).tenant, workload_id)
    listed = (Artifact(each.path, each.blob.size_bytes, each.blob.sha256) for each in workload.result.artifacts)
    return as_json(200, {"workload_id": workload.id, "artifacts": long_list(listed)})


@get("/v1/workloads/{id:str}/artifacts/{path:path}", access=Access.USER, contract=Contract({200: "*/*"}))
async def get_artifact(request: HttpRequest, workload_id: Id) -> ASGIApp:
    """Download one artifact's bytes."""
    context = context_of(request)
    workload = await context.workloads.get(identify(request).tenant, workload_id)
    # The router trims white space, which a file's name may end in, so the name comes from the raw path.
    path = unquote(request.scope["raw_path"].decode("latin-1")).partition("/artifacts/")[2]
    blob = next((each.blob for each in workload.result.artifacts if each.path == path), None)
    if blob is None:
        raise NotFound("artifact not found")
    if blob.size_bytes > buffers.SMALL_BYTES:
        await buffers.before_large_piece()
    name = PurePosixPath(path)
    headers = {"content-type": mimetypes.types_map.get(name.suffix.lower(), BYTES)}
    # A blob without a hash was announced before it was uploaded, and masking may have changed its size since.
    if blob.sha256:
        headers["content-length"] = str(blob.size_bytes)
    return await download(context.log.blobs.read(blob), name.name, headers)


ROUTES = [list_artifacts, get_artifact]
