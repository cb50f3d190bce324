"""Reading a request's query parameters. A value that cannot be used is a 400, unless the function says otherwise."""

import re
from collections.abc import Collection

from vulcan.api.http.errors import BadRequest
from vulcan.api.http.inputs.connections import Connection, HttpRequest
from vulcan.api.http.openapi import Parameter
from vulcan.text.choices import one_of

# These describe, for the OpenAPI document, the parameters that `page` and `resume_from` read.
PAGING = [Parameter("limit", int, "At most this many."), Parameter("offset", int, "0 by default.")]
RESUME = [
    Parameter("from", int, "The first id to send."),
    Parameter("Last-Event-ID", int, "The last id that was received.", "header"),
]

_TRUE_WORDS = ("true", "1", "yes")
_FALSE_WORDS = ("false", "0", "no", "")
# Any number of 18 digits fits a database's 64-bit integer.
_WHOLE_NUMBER = re.compile(r"[0-9]{1,18}")


def lenient_number(request: Connection, name: str, default: int, minimum: int) -> int:
    """Return a parameter as a whole number, or `default` if it is absent, malformed or below `minimum`."""
    text = request.query_params.get(name, "")
    if _WHOLE_NUMBER.fullmatch(text) and int(text) >= minimum:
        return int(text)
    return default


def page(request: HttpRequest, default: int, most: int) -> tuple[int, int]:
    """Return a listing's limit, which is at most `most`, and its offset. An unusable value counts as absent."""
    limit = lenient_number(request, "limit", default, minimum=1)
    offset = lenient_number(request, "offset", 0, minimum=0)
    return min(most, limit), offset


def flag(request: HttpRequest, name: str) -> bool:
    """Return whether a parameter is true. One that is absent is false."""
    return truth(name, request.query_params.get(name, ""))


def choice(request: HttpRequest, name: str, valid: Collection[str]) -> str | None:
    """Return a parameter that must be one of `valid`, or None if it is absent or empty."""
    text = request.query_params.get(name)
    return one_of(name, text, valid) if text else None


def several(request: HttpRequest, *names: str) -> list[str]:
    """Return all values of a parameter that goes by any of `names`, and may be repeated or hold commas."""
    values: list[str] = []
    for name in names:
        for text in request.query_params.getall(name, []):
            values.extend(value for value in text.split(",") if value)
    return values


def truth(name: str, text: str) -> bool:
    """Return the text of the parameter `name` as a boolean."""
    word = text.lower()
    if word in _TRUE_WORDS:
        return True
    if word in _FALSE_WORDS:
        return False
    raise BadRequest(f"{name} must be true or false")


def whole_number(name: str, text: str | None) -> int | None:
    """Return the text of the parameter or header `name` as a whole number, or None if it is absent."""
    if text is None:
        return None
    if not _WHOLE_NUMBER.fullmatch(text):
        raise BadRequest(f"{name} must be a whole number, 0 or more")
    return int(text)


def seconds(request: HttpRequest, name: str, default: float, maximum: float) -> float:
    """Return a parameter as a number of seconds, from 0 to `maximum`."""
    try:
        value = float(request.query_params.get(name, default))
    except ValueError:
        value = None
    if value is None or not 0 <= value <= maximum:
        raise BadRequest(f"{name} must be a number of seconds from 0 to {maximum:g}")
    return value


def resume_from(request: HttpRequest) -> int | None:
    """Return the first id that an event stream should send, or None if the request does not say.

    An EventSource that reconnects repeats its URL, so the `Last-Event-ID` header wins over the `from` parameter.
    """
    last_id = whole_number("Last-Event-ID", request.headers.get("last-event-id") or None)
    if last_id is not None:
        return last_id + 1
    return whole_number("from", request.query_params.get("from"))
