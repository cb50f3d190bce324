"""Reading a request's body and query, with errors that name the cause."""

import json
import math
import re
from collections.abc import AsyncIterator, Collection
from itertools import islice
from typing import Any, TypeVar

import msgspec
from litestar import Request, WebSocket
from litestar.connection import ASGIConnection

from vulcan.api.errors import ApiError, BadRequest
from vulcan.api.openapi import Parameter
from vulcan.api.protocol import SLOW_BODY
from vulcan.choices import one_of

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
_ESCAPES_SEARCHED = 200_000
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")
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


async def body(request: HttpRequest, shape: type[T], *, optional: bool = False) -> T:
    content = await read_body(request, request.app.state.context.settings.max_request_bytes)
    return parse(b"{}" if optional and not content.strip() else content, shape)


async def read_body(request: HttpRequest, max_bytes: int) -> bytes:
    """The body as UTF-8, whatever its Content-Type says and however it was encoded."""
    too_large = ApiError(413, f"the request body exceeds the limit of {max_bytes} bytes", headers=_CLOSE)
    if int(request.headers.get("content-length") or 0) > max_bytes:
        raise too_large
    content = bytearray()
    async for piece in _pieces(request):
        content += piece
        if len(content) > max_bytes:
            raise too_large
    encoding = json.detect_encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        raise BadRequest(
            f"invalid JSON: the body is not valid {error.encoding.upper()} at byte {error.start}"
        ) from None
    return bytes(content) if encoding == "utf-8" else text.encode()


def parse(body: bytes, shape: type[T]) -> T:
    if not body.strip():
        raise BadRequest("invalid JSON: the body is empty")
    try:
        return msgspec.json.decode(body, type=shape)
    except msgspec.ValidationError as error:
        raise ApiError(
            400, _explain(str(error), shape), cause="missing" if "missing required" in str(error) else "invalid"
        ) from None
    except msgspec.DecodeError as error:
        cause = str(error).removeprefix("JSON is malformed: ")
        if lone := next((found for found in islice(_ESCAPE.finditer(body), _ESCAPES_SEARCHED) if found[1]), None):
            cause = f"a string holds a lone surrogate, which is not text, at byte {lone.start()}"
        raise BadRequest(f"invalid JSON: {cause}") from None
    except RecursionError:
        raise BadRequest("invalid JSON: it is nested too deeply") from None


def _explain(problem: str, shape: type) -> str:
    """msgspec's message, with the valid names beside an unknown one."""
    problem = problem.replace("`$.", "`")
    if "unknown field" not in problem:
        return f"invalid request: {problem[:500]}"
    place = re.search(r" - at `([\w.\[\]]*)`$", problem)
    described = msgspec.inspect.type_info(shape)
    for name in re.findall(r"[a-z_]+", place[1] if place else ""):
        described = next((field.type for field in _fields(described) if field.encode_name == name), described)
    return f"invalid request: {problem[:500]}; valid: {', '.join(field.encode_name for field in _fields(described))}"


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
