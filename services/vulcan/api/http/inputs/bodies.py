"""Receiving a request's body, within the limit on its size and the room in the buffers."""

import codecs
import json
from collections.abc import AsyncIterator
from typing import TypeVar

from vulcan.api.http import buffers, public_url
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.inputs import documents
from vulcan.api.http.inputs.connections import HttpRequest
from vulcan.api.http.protocol import SLOW_BODY
from vulcan.text.slices import slices_of
from vulcan_events.long_work import paced

T = TypeVar("T")

_DECODED_AT_ONCE_BYTES = 64 << 10


async def body(request: HttpRequest, shape: type[T], *, optional: bool = False, few_values: bool = False) -> T:
    """Read a JSON body and return it as `shape`.

    With `optional`, a blank body counts as `{}`. With `few_values`, one with more than MAX_VALUES is refused before it
    is decoded.
    """
    content = await read_body(request, request.app.state.max_request_bytes)
    # A document cannot have more values than bytes.
    if few_values and len(content) > documents.MAX_VALUES:
        documents.require_few_values(await documents.count_values(content))
    if optional and documents.is_blank(content):
        content = b"{}"
    parsed = documents.parse(content, shape)
    await buffers.give_way()
    return parsed


async def read_body(request: HttpRequest, max_bytes: int) -> bytes:
    """Return the body as UTF-8, whatever its Content-Type says and however it was encoded.

    A large body first waits for room in the buffers, which stays reserved until the request ends or releases it.
    """
    content = await read_bytes(request, max_bytes)
    content = await _as_utf8(content)
    await buffers.give_way()
    return content


def streamed_body(request: HttpRequest) -> AsyncIterator[bytes]:
    """Yield the body in pieces as it arrives. It may take any time, as long as it keeps coming."""
    request.scope["state"][SLOW_BODY] = True
    return _pieces(request)


async def _pieces(request: HttpRequest) -> AsyncIterator[bytes]:
    has_more = True
    while has_more:
        message = await request.receive()
        if message["type"] != "http.request":
            raise ApiError(408, "the request's body did not arrive", headers=_closing(request))
        has_more = message["more_body"]
        yield message["body"]


async def read_bytes(request: HttpRequest, max_bytes: int) -> bytes:
    """Return the exact bytes of the body. A large one waits for room in the buffers, as in `read_body`."""
    expected_bytes = int(request.headers.get("content-length") or 0)
    _require_within(request, expected_bytes, max_bytes)
    await buffers.reserve_for_document(expected_bytes)
    content = bytearray()
    async for piece in _pieces(request):
        content += piece
        _require_within(request, len(content), max_bytes)
        if len(content) > max(expected_bytes, buffers.SMALL_BYTES):
            # A body in chunks does not say how large it will be, so it gets room for the largest.
            expected_bytes = max_bytes
            await buffers.reserve_for_document(expected_bytes)
    # Now that the size is known, give back the room that was not needed.
    await buffers.reserve_for_document(len(content))
    return bytes(content)


def _require_within(request: HttpRequest, size_bytes: int, max_bytes: int) -> None:
    if size_bytes > max_bytes:
        raise ApiError(413, f"the request body exceeds the limit of {max_bytes} bytes", headers=_closing(request))


def _closing(request: HttpRequest) -> dict[str, str]:
    """Return the headers that end a connection, which cannot carry another request once a body is left unread."""
    if public_url.is_relayed(request.scope):
        # The relaying node closes it after reading the answer, which a reset from here could destroy.
        return {}
    return {"Connection": "close"}


async def _as_utf8(content: bytes) -> bytes:
    """Return JSON in any Unicode encoding as UTF-8 without a byte-order mark. Raise a 400 if it is not valid text."""
    encoding = json.detect_encoding(content)
    if encoding != "utf-8":
        return b"".join([text.encode() async for text in _decoded(content, encoding)])
    if not content.isascii():
        # It is decoded only to check it.
        async for _ in _decoded(content, encoding):
            pass
    return content


async def _decoded(content: bytes, encoding: str) -> AsyncIterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    end = 0
    async for piece in paced(slices_of(content, _DECODED_AT_ONCE_BYTES)):
        end += len(piece)
        try:
            text = decoder.decode(piece, final=end == len(content))
        except UnicodeDecodeError as error:
            # The error's object is this piece, after whatever the decoder had left of the one before.
            place = end - len(error.object) + error.start
            raise BadRequest(f"invalid JSON: the body is not valid {error.encoding.upper()} at byte {place}") from None
        yield text
