"""Files that are stored once, for the cases of many workloads."""

from datetime import datetime
from functools import partial
from typing import Annotated

from litestar import delete, get, post
from litestar.params import PathParameter
from msgspec import Struct

from vulcan.api.core.context import context_of
from vulcan.api.http import inputs
from vulcan.api.http.identity import Access, identify
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, Contract
from vulcan_events import upload as model
from vulcan_events.log.errors import NotFound

UploadId = Annotated[str, PathParameter(name="upload_id")]


class UploadedFile(Struct):
    # This is the hex SHA-256 of the content.
    upload_id: str
    size: int
    created_at: datetime


def _shown(upload: model.Upload) -> UploadedFile:
    return UploadedFile(upload.blob.sha256, upload.blob.size_bytes, upload.stored_at)


@post("/v1/uploads", access=Access.USER, contract=Contract({201: UploadedFile}, BYTES))
async def create_upload(request: HttpRequest) -> UploadedFile:
    """Store the body as a file that cases can name. The same bytes always get the same id."""
    declared_bytes = int(request.headers.get("content-length") or 0)
    open_body = partial(inputs.streamed_body, request)
    return _shown(await context_of(request).uploads.store(identify(request), declared_bytes, open_body))


@get("/v1/uploads/{upload_id:str}", access=Access.USER, contract=Contract({200: UploadedFile}))
async def get_upload(request: HttpRequest, upload_id: UploadId) -> UploadedFile:
    """Say whether the tenant has a file with this SHA-256."""
    upload = await context_of(request).uploads.find(identify(request).tenant, upload_id)
    if upload is None:
        raise NotFound("upload not found")
    return _shown(upload)


@delete("/v1/uploads/{upload_id:str}", access=Access.USER, contract=Contract({204: None}))
async def delete_upload(request: HttpRequest, upload_id: UploadId) -> None:
    """Remove an upload. A workload that still needs it may then fail."""
    await context_of(request).uploads.delete(identify(request), upload_id)


ROUTES = [create_upload, get_upload, delete_upload]
