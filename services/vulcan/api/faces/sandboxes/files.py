"""A sandbox's files.

The agent in the machine does the work. These routes translate paths, encodings and its errno values. A path is bytes
throughout, since a name need not be UTF-8.
"""

import codecs
import errno
import posixpath
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, contextmanager
from datetime import datetime
from typing import Literal
from urllib.parse import parse_qsl, quote

from litestar import delete, get, post, put
from litestar.types import ASGIApp
from msgspec import Struct
from msgspec.structs import replace

from vulcan.api.core.context import node_context_of
from vulcan.api.faces.sandboxes.finding import OWNED, Id, owned
from vulcan.api.http import buffers, inputs, long_json
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.inputs import HttpRequest
from vulcan.api.http.openapi import BYTES, JSON, Contract, Parameter
from vulcan.api.http.streaming import Body, as_json, download
from vulcan.machine.files import Listed
from vulcan.machine.link import GuestError
from vulcan.sandbox.live import LiveSandbox
from vulcan.text.choices import one_of
from vulcan.text.slices import from_base64, slices_of
from vulcan_events.long_work import paced

_MAX_PATH_BYTES = 4095
_DEFAULT_LISTED = 1000
_MAX_LISTED = 10_000
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STATUS_OF_ERRNO = {
    errno.ENOENT: 404,
    errno.EACCES: 403,
    errno.EPERM: 403,
    errno.EROFS: 403,
    errno.EEXIST: 409,
    errno.ENOTEMPTY: 409,
    errno.EBUSY: 409,
    errno.EAGAIN: 429,
}
_PATH = Parameter("path", str, "Absolute, inside the sandbox.")
_RECURSIVE = Parameter("recursive", bool, "With all that is below it.")
_ENCODINGS = {"utf8": "utf8", "utf-8": "utf8", "base64": "base64"}


class FileRequest(Struct, forbid_unknown_fields=True):
    content: str
    encoding: str = "utf8"
    append: bool = False


class DirectoryRequest(Struct, forbid_unknown_fields=True):
    path: str | None = None
    recursive: bool = False


class _AtPath(Struct):
    sandbox_id: str
    path: str


class Written(_AtPath):
    bytes_written: int
    bytes: int


class File(_AtPath):
    type: Literal["file"]
    encoding: Literal["utf8", "base64"]
    content: str
    bytes: int


class Stat(_AtPath, omit_defaults=True):
    exists: bool
    type: str | None = None
    size: int | None = None
    modified_at: datetime | None = None


class Entry(Struct, omit_defaults=True):
    name: str
    path: str
    type: str
    size: int
    modified_at: datetime
    # If the path is not UTF-8, this is what to put after `?path=`.
    quoted_path: str | None = None


class Entries(_AtPath):
    entries: list[Entry]
    next_cursor: str | None


class Made(_AtPath):
    created: bool


def _query_path(request: HttpRequest) -> bytes:
    """Return the exact bytes of the query's `path`. Latin-1 carries each byte through the parser unchanged."""
    query = dict(parse_qsl(request.scope["query_string"].decode("latin-1"), encoding="latin-1"))
    return _checked_path(query.get("path", "").encode("latin-1"))


def _checked_path(path: bytes) -> bytes:
    if not path.startswith(b"/") or b"\0" in path or len(path) > _MAX_PATH_BYTES:
        raise BadRequest(
            f"path must be absolute, such as /workspace/a.txt, without NUL, and at most {_MAX_PATH_BYTES} bytes"
        )
    return path.rstrip(b"/") or b"/"


def _text(path: bytes) -> str:
    return path.decode(errors="replace")


def _encoding(name: str) -> str:
    return _ENCODINGS[one_of("encoding", name, _ENCODINGS)]


def _no_room(sandbox: LiveSandbox, path: bytes) -> ApiError:
    quota = f"the sandbox's disk quota of {sandbox.state.limits.disk_mb} MiB"
    return ApiError(413, f"{_text(path)}: no space is left within {quota}; what was there is unchanged")


@contextmanager
def _explaining(sandbox: LiveSandbox, path: bytes) -> Iterator[None]:
    """Turn the agent's errors about a path into HTTP errors."""
    try:
        yield
    except GuestError as error:
        if error.errno in _NO_ROOM:
            raise _no_room(sandbox, path) from None
        raise ApiError(_STATUS_OF_ERRNO.get(error.errno, 400), f"{_text(path)}: {error}") from None


async def _decoded(body: FileRequest) -> AsyncIterator[bytes]:
    """Yield the bytes of a JSON request's `content`, in pieces."""
    texts = slices_of(body.content)
    if _encoding(body.encoding) == "utf8":
        pieces: Iterator[bytes] = (text.encode() for text in texts)
    else:
        pieces = from_base64("".join(text.split()) for text in texts)
    try:
        async for piece in paced(pieces):
            yield piece
    except ValueError:
        raise BadRequest("content is not base64") from None


async def _read_whole(pieces: Body, path: bytes, max_bytes: int) -> list[bytes]:
    """Read a file that is to be sent as JSON, and reserve room for it in the buffers."""
    content = []
    size_bytes = 0
    reserved_bytes = buffers.SMALL_BYTES
    async with aclosing(pieces):
        async for piece in pieces:
            content.append(piece)
            size_bytes += len(piece)
            if size_bytes > max_bytes:
                raise ApiError(413, f"{_text(path)} exceeds {max_bytes} bytes; ask for it with `Accept: {BYTES}`")
            if size_bytes > reserved_bytes:
                # A file's size is not known before it has been read, so this is for the worst case until then.
                reserved_bytes = max_bytes
                await buffers.reserve(reserved_bytes)
    if size_bytes > buffers.SMALL_BYTES:
        await buffers.reserve(size_bytes)
    return content


async def _is_utf8(pieces: list[bytes]) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        async for piece in paced(pieces):
            decoder.decode(piece)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


@put(
    "/sandboxes/{sandbox_id:str}/files",
    **OWNED,
    contract=Contract(
        {200: Written}, {JSON: FileRequest, BYTES: bytes}, [_PATH, Parameter("append", bool, "For raw bytes.")]
    ),
)
async def write_file(request: HttpRequest, sandbox_id: Id) -> Written:
    """Write a file, and make its parents: the body as it is, or with a JSON content type its `content`."""
    sandbox = await owned(request, sandbox_id)
    path = _query_path(request)
    append = inputs.flag(request, "append")
    if request.content_type[0] == JSON:
        body = await inputs.body(request, FileRequest)
        pieces = _decoded(body)
        append = append or body.append
    elif int(request.headers.get("content-length") or 0) > sandbox.state.limits.disk_mb << 20:
        raise _no_room(sandbox, path)
    else:
        pieces = inputs.streamed_body(request)
    with _explaining(sandbox, path):
        written_bytes, file_bytes = await sandbox.machine.files.upload(path, pieces, append=append)
    return Written(sandbox_id, _text(path), written_bytes, file_bytes)


@get(
    "/sandboxes/{sandbox_id:str}/files",
    **OWNED,
    contract=Contract(
        {200: {JSON: File, BYTES: bytes}}, parameters=[_PATH, Parameter("encoding", str, "utf8 or base64.")]
    ),
)
async def read_file(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """Get a file as JSON, or with `Accept: application/octet-stream` as a stream of its bytes."""
    sandbox = await owned(request, sandbox_id)
    path = _query_path(request)
    pieces = sandbox.machine.files.download(path)
    if BYTES in request.headers.get("accept", ""):
        with _explaining(sandbox, path):
            return await download(pieces, _text(posixpath.basename(path)), {"content-type": BYTES})
    encoding_name = request.query_params.get("encoding")
    asked = _encoding(encoding_name) if encoding_name else None
    with _explaining(sandbox, path):
        content = await _read_whole(pieces, path, node_context_of(request).settings.max_request_bytes)
    shown = File(sandbox_id, _text(path), type="file", encoding="utf8", content="", bytes=sum(map(len, content)))
    if asked != "base64" and await _is_utf8(content):
        return as_json(200, replace(shown, content=long_json.long_text(long_json.decoded(content))))
    if asked == "utf8":
        raise BadRequest(f"{_text(path)} is not UTF-8; ask for it with encoding=base64")
    return as_json(200, replace(shown, encoding="base64", content=long_json.long_base64(content)))


@delete(
    "/sandboxes/{sandbox_id:str}/files",
    **OWNED,
    contract=Contract({204: None}, parameters=[_PATH, _RECURSIVE, Parameter("force", bool, "It need not exist.")]),
)
async def delete_file(request: HttpRequest, sandbox_id: Id) -> None:
    """Remove a file, a link or a directory."""
    sandbox = await owned(request, sandbox_id)
    path = _query_path(request)
    force = inputs.flag(request, "force")
    with _explaining(sandbox, path):
        try:
            await sandbox.machine.files.remove(path, recursive=inputs.flag(request, "recursive"))
        except GuestError as error:
            if not (force and error.errno == errno.ENOENT):
                raise


@get("/sandboxes/{sandbox_id:str}/files/stat", **OWNED, contract=Contract({200: Stat}, parameters=[_PATH]))
async def stat_file(request: HttpRequest, sandbox_id: Id) -> Stat:
    """Say what is at a path, if anything. Links are followed."""
    sandbox = await owned(request, sandbox_id)
    path = _query_path(request)
    with _explaining(sandbox, path):
        try:
            details = await sandbox.machine.files.stat(path)
        except GuestError as error:
            if error.errno not in (errno.ENOENT, errno.ENOTDIR):
                raise
            return Stat(sandbox_id, _text(path), exists=False)
    return Stat(
        sandbox_id, _text(path), exists=True, type=details.type, size=details.size, modified_at=details.modified_at
    )


@get(
    "/sandboxes/{sandbox_id:str}/files/list",
    **OWNED,
    contract=Contract(
        {200: Entries},
        parameters=[_PATH, _RECURSIVE, inputs.PAGING[0], Parameter("cursor", str, "The last page's `next_cursor`.")],
    ),
)
async def list_files(request: HttpRequest, sandbox_id: Id) -> ASGIApp:
    """List a directory's entries, by name. Links are not followed."""
    sandbox = await owned(request, sandbox_id)
    path = _query_path(request)
    limit, _ = inputs.page(request, _DEFAULT_LISTED, _MAX_LISTED)
    try:
        after = bytes.fromhex(request.query_params.get("cursor", ""))
    except ValueError:
        raise BadRequest("cursor must be a next_cursor") from None
    with _explaining(sandbox, path):
        listing = await sandbox.machine.files.list(path, after, limit, recursive=inputs.flag(request, "recursive"))
    next_cursor = listing.entries[-1].path if listing.more and listing.entries else None
    page = Entries(sandbox_id, _text(path), entries=[], next_cursor=next_cursor)
    return as_json(200, replace(page, entries=long_json.long_list(_entry(path, each) for each in listing.entries)))


def _entry(directory: bytes, listed: Listed) -> Entry:
    # The agent gives a path in hex, relative to the directory.
    path = posixpath.join(directory, bytes.fromhex(listed.path))
    is_utf8 = _text(path).encode() == path
    quoted = None if is_utf8 else quote(path)
    return Entry(_text(posixpath.basename(path)), _text(path), listed.type, listed.size, listed.modified_at, quoted)


@post(
    "/sandboxes/{sandbox_id:str}/files/mkdir",
    status_code=200,
    **OWNED,
    contract=Contract({200: Made}, DirectoryRequest),
)
async def make_directory(request: HttpRequest, sandbox_id: Id) -> Made:
    """Make a directory, and with `recursive` its parents."""
    sandbox = await owned(request, sandbox_id)
    body = await inputs.body(request, DirectoryRequest, optional=True)
    path = _query_path(request) if body.path is None else _checked_path(body.path.encode())
    parents = body.recursive or inputs.flag(request, "recursive")
    with _explaining(sandbox, path):
        created = await sandbox.machine.files.make_directory(path, parents=parents)
    return Made(sandbox_id, _text(path), created)


ROUTES = [write_file, read_file, delete_file, stat_file, list_files, make_directory]
