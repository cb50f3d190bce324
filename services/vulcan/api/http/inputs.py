"""Reading a request's body and query, with errors that name the cause."""

import codecs
import json
import math
import re
from collections.abc import AsyncIterator, Collection
from functools import cache
from typing import Any, TypeVar

import msgspec
from litestar import Request, WebSocket
from litestar.connection import ASGIConnection

from vulcan.api.http import buffers
from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.api.http.openapi import Parameter
from vulcan.api.http.protocol import SLOW_BODY
from vulcan.text.choices import one_of
from vulcan.text.slices import slices_of
from vulcan_events.long_work import paced

T = TypeVar("T")
HttpRequest = Request[Any, Any, Any]
Socket = WebSocket[Any, Any, Any]
Connection = ASGIConnection[Any, Any, Any, Any]

PAGING = [Parameter("limit", int, "At most this many."), Parameter("offset", int, "0 by default.")]
RESUME = [
    Parameter("from", int, "The first id to send."),
    Parameter("Last-Event-ID", int, "The last id that was received.", "header"),
]
_CLOSE = {"Connection": "close"}
_TRUTHS = dict.fromkeys(("true", "1", "yes"), True) | dict.fromkeys(("false", "0", "no", ""), False)
# Decoding this many of a JSON document's values takes some tens of milliseconds.
MAX_VALUES = 100_000
_BYTES_AT_ONCE = 64 << 10
_SEARCHED_BYTES = 4096
_SURROGATE_PAIR_BYTES = 12
_SHOWN_CHARACTERS = 500
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")
_PLACE_OF_ERROR = re.compile(r"\(byte (\d+)\)$")
_ESCAPE = re.compile(rb"\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)", re.IGNORECASE)


async def _pieces(request: HttpRequest) -> AsyncIterator[bytes]:
    more = True
    while more:
        message = await request.receive()
        if message["type"] != "http.request":
            raise ApiError(408, "the request's body did not arrive", headers=_CLOSE)
        more = message["more_body"]
        yield message["body"]


def streamed_body(request: HttpRequest) -> AsyncIterator[bytes]:
    """It may take any time, as long as it keeps coming."""
    request.scope["state"][SLOW_BODY] = True
    return _pieces(request)


async def body(request: HttpRequest, shape: type[T], *, optional: bool = False, few_values: bool = False) -> T:
    """Read and decode the body. With `few_values`, one with more than MAX_VALUES is refused before it is decoded."""
    content = await read_body(request, request.app.state.context.settings.max_request_bytes)
    if few_values and len(content) > MAX_VALUES:
        require_few_values(await count_values(content))
    parsed = parse(b"{}" if optional and _is_blank(content) else content, shape)
    await buffers.give_way()
    return parsed


async def read_body(request: HttpRequest, max_bytes: int) -> bytes:
    """Return the body as UTF-8, whatever its Content-Type says and however it was encoded.

    A large body first waits for room in the buffers, and keeps it until the request ends or releases it.
    """
    too_large = ApiError(413, f"the request body exceeds the limit of {max_bytes} bytes", headers=_CLOSE)
    expected_bytes = int(request.headers.get("content-length") or 0)
    if expected_bytes > max_bytes:
        raise too_large
    await buffers.hold_document(expected_bytes)
    content = bytearray()
    async for piece in _pieces(request):
        content += piece
        if len(content) > max_bytes:
            raise too_large
        if len(content) > max(expected_bytes, buffers.SMALL_BYTES):
            # A body in chunks does not say how large it will be.
            expected_bytes = max_bytes
            await buffers.hold_document(expected_bytes)
    await buffers.hold_document(len(content))
    whole = bytes(content)
    content.clear()
    whole = await _as_utf8(whole)
    await buffers.give_way()
    return whole


async def _as_utf8(content: bytes) -> bytes:
    encoding = json.detect_encoding(content)
    if encoding == "utf-8" and content.isascii():
        return content
    decoder, converted, end = codecs.getincrementaldecoder(encoding)(), [], 0
    async for piece in paced(slices_of(content, _BYTES_AT_ONCE)):
        end += len(piece)
        try:
            text = decoder.decode(piece, final=end == len(content))
        except UnicodeDecodeError as error:
            place = end - len(error.object) + error.start
            raise BadRequest(f"invalid JSON: the body is not valid {error.encoding.upper()} at byte {place}") from None
        if encoding != "utf-8":
            converted.append(text.encode())
    return content if encoding == "utf-8" else b"".join(converted)


async def count_values(document: bytes) -> int:
    """Count a JSON document's values without decoding it. An empty list or object counts as two."""
    count, in_string, unfinished_escape = 1, False, b""
    async for piece in paced(slices_of(document, _BYTES_AT_ONCE)):
        # Without these two escapes, every quotation mark starts or ends a string.
        plain = (unfinished_escape + piece).replace(b"\\\\", b"").replace(b'\\"', b"")
        unfinished_escape = b"\\" if plain.endswith(b"\\") else b""
        stretches = plain.split(b'"')
        first_outside = 1 if in_string else 0
        outside = b"".join(stretches[first_outside::2])
        count += outside.count(b",") + outside.count(b"[") + outside.count(b"{")
        if len(stretches) % 2 == 0:
            in_string = not in_string
    return count


def require_few_values(count: int) -> None:
    if count > MAX_VALUES:
        raise BadRequest(f"invalid request: its lists and objects hold more than {MAX_VALUES} values")


def parse(body: bytes, shape: type[T]) -> T:
    if _is_blank(body):
        raise BadRequest("invalid JSON: the body is empty")
    try:
        return msgspec.json.decode(body, type=shape)
    except msgspec.ValidationError as error:
        problem = str(error)
        is_missing = "missing required" in problem[:_SHOWN_CHARACTERS]
        raise ApiError(400, _explain(problem, shape), cause="missing" if is_missing else "invalid") from None
    except msgspec.DecodeError as error:
        raise BadRequest(f"invalid JSON: {_explain_malformed(str(error), body)}") from None
    except RecursionError:
        raise BadRequest("invalid JSON: it is nested too deeply") from None


def _is_blank(content: bytes) -> bool:
    return not content or content.isspace()


def _explain_malformed(problem: str, body: bytes) -> str:
    """Return msgspec's message, or a clearer one if the decoder stopped at a lone surrogate."""
    place = _PLACE_OF_ERROR.search(problem)
    stop = int(place[1]) if place else len(body)
    for escape in _ESCAPE.finditer(body, max(0, stop - _SEARCHED_BYTES), stop + _SURROGATE_PAIR_BYTES):
        if escape[1] and stop - _SURROGATE_PAIR_BYTES <= escape.start() <= stop:
            return f"a string holds a lone surrogate, which is not text, at byte {escape.start()}"
    return problem.removeprefix("JSON is malformed: ")


def _explain(problem: str, shape: type) -> str:
    """Return msgspec's message, with the valid names beside an unknown one. The message may quote megabytes."""
    start = problem[:_SHOWN_CHARACTERS].replace("`$.", "`")
    if "unknown field" not in start:
        return f"invalid request: {start}"
    place = re.search(r" - at `\$([\w.\[\]]*)`$", problem[-_SHOWN_CHARACTERS:])
    described = _described(shape)
    for name in re.findall(r"[a-z_]+", place[1] if place else ""):
        described = next((field.type for field in _fields(described) if field.encode_name == name), described)
    return f"invalid request: {start}; valid: {', '.join(field.encode_name for field in _fields(described))}"


_described = cache(msgspec.inspect.type_info)


def _fields(described: msgspec.inspect.Type) -> tuple[msgspec.inspect.Field, ...]:
    """Of the object that a type is, or that it holds."""
    if isinstance(described, msgspec.inspect.StructType):
        return described.fields
    inner = [getattr(described, name) for name in ("type", "item_type", "value_type") if hasattr(described, name)]
    return next((fields for each in getattr(described, "types", inner) if (fields := _fields(each))), ())


def lenient_number(request: Connection, name: str, default: int, minimum: int) -> int:
    """An unusable value is the default."""
    text = request.query_params.get(name, "")
    return int(text) if _WHOLE_NUMBER.fullmatch(text) and int(text) >= minimum else default


def page(request: HttpRequest, default: int, most: int) -> tuple[int, int]:
    """The limit and the offset."""
    return min(most, lenient_number(request, "limit", default, minimum=1)), lenient_number(
        request, "offset", 0, minimum=0
    )


def flag(request: HttpRequest, name: str) -> bool:
    return truth(name, request.query_params.get(name, ""))


def choice(request: HttpRequest, name: str, valid: Collection[str]) -> str | None:
    return one_of(name, text, valid) if (text := request.query_params.get(name)) else None


def several(request: HttpRequest, *names: str) -> list[str]:
    """The values of a parameter that may be repeated, or hold commas."""
    return [
        each for name in names for text in request.query_params.getall(name, []) for each in text.split(",") if each
    ]


def truth(name: str, text: str) -> bool:
    if text.lower() not in _TRUTHS:
        raise BadRequest(f"{name} must be true or false")
    return _TRUTHS[text.lower()]


def whole_number(name: str, text: str | None) -> int | None:
    if text is not None and not _WHOLE_NUMBER.fullmatch(text):
        raise BadRequest(f"{name} must be a whole number, 0 or more")
    return None if text is None else int(text)


def seconds(request: HttpRequest, name: str, default: float, maximum: float) -> float:
    try:
        value = float(request.query_params.get(name, default))
    except ValueError:
        value = math.nan
    if not 0 <= value <= maximum:
        raise BadRequest(f"{name} must be a number of seconds from 0 to {maximum:g}")
    return value


def resume_from(request: HttpRequest) -> int | None:
    """The first id that a stream should send. A reconnecting EventSource repeats its URL, so the header wins."""
    last = whole_number("Last-Event-ID", request.headers.get("last-event-id") or None)
    return whole_number("from", request.query_params.get("from")) if last is None else last + 1
