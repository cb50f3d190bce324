"""Decoding a JSON document, bounding what that costs, and explaining what is wrong with one."""

import re
from collections.abc import Callable
from functools import cache
from typing import TypeVar

import msgspec
from msgspec.inspect import Field, StructType, Type

from vulcan.api.http.errors import ApiError, BadRequest
from vulcan.text.slices import slices_of
from vulcan_events.long_work import paced

T = TypeVar("T")

# Decoding this many of a JSON document's values takes some tens of milliseconds.
MAX_VALUES = 100_000
_COUNTED_AT_ONCE_BYTES = 64 << 10
# One of msgspec's messages may quote megabytes of the document, so only its two ends are ever looked at.
_SHOWN_CHARACTERS = 500
# The ends of msgspec's messages, which say where in the document the error is.
_BYTE_OF_ERROR = re.compile(r"\(byte (\d+)\)$")
_PATH_OF_ERROR = re.compile(r" - at `\$([\w.\[\]]*)`$")
# Any escape in a string: a pair of surrogates, a surrogate alone, or something else.
_ESCAPE = re.compile(rb"\\(?:ud[89ab]..\\ud[c-f]..|(?P<lone_surrogate>ud[89a-f]..)|.)", re.IGNORECASE)
_SURROGATE_PAIR_BYTES = len(r"\ud83d\ude42")
# The search for escapes starts this far before an error.
_SEARCHED_BYTES = 4096

_type_info = cache(msgspec.inspect.type_info)


def parse(body: bytes, shape: type[T], float_hook: Callable[[str], object] | None = None) -> T:
    """Return a JSON document as `shape`. Raise a 400 that says what is wrong, and where.

    `float_hook` is given the text of each float that the shape has no type for, and returns what takes its place.
    """
    if is_blank(body):
        raise BadRequest("invalid JSON: the body is empty")
    try:
        if float_hook:
            return msgspec.json.Decoder(shape, float_hook=float_hook).decode(body)
        return msgspec.json.decode(body, type=shape)
    except msgspec.ValidationError as error:
        problem = str(error)
        is_missing = "missing required" in problem[:_SHOWN_CHARACTERS]
        raise ApiError(400, _explain_invalid(problem, shape), cause="missing" if is_missing else "invalid") from None
    except msgspec.DecodeError as error:
        raise BadRequest(f"invalid JSON: {_explain_malformed(str(error), body)}") from None
    except RecursionError:
        raise BadRequest("invalid JSON: it is nested too deeply") from None


def is_blank(content: bytes) -> bool:
    return not content or content.isspace()


async def count_values(document: bytes) -> int:
    """Count a JSON document's values without decoding it. An empty list or object counts as two.

    Every value but the outermost follows a comma or an opening bracket, so this counts those outside the strings.
    """
    count = 1
    in_string = False
    unfinished_escape = b""
    async for piece in paced(slices_of(document, _COUNTED_AT_ONCE_BYTES)):
        # Without these two escapes, every quotation mark starts or ends a string.
        plain = (unfinished_escape + piece).replace(b"\\\\", b"").replace(b'\\"', b"")
        unfinished_escape = b"\\" if plain.endswith(b"\\") else b""
        # These are by turns inside and outside strings.
        stretches = plain.split(b'"')
        first_outside = 1 if in_string else 0
        outside = b"".join(stretches[first_outside::2])
        count += outside.count(b",") + outside.count(b"[") + outside.count(b"{")
        quotation_marks = len(stretches) - 1
        if quotation_marks % 2 == 1:
            in_string = not in_string
    return count


def require_few_values(count: int) -> None:
    """Raise a 400 if a document with this many values would take too long to decode."""
    if count > MAX_VALUES:
        raise BadRequest(f"invalid request: its lists and objects hold more than {MAX_VALUES} values")


def _explain_malformed(problem: str, body: bytes) -> str:
    """Return msgspec's message, or a clearer one if the decoder stopped at a lone surrogate."""
    place = _BYTE_OF_ERROR.search(problem)
    stop = int(place[1]) if place else len(body)
    for escape in _ESCAPE.finditer(body, max(0, stop - _SEARCHED_BYTES), stop + _SURROGATE_PAIR_BYTES):
        if escape["lone_surrogate"] and stop - _SURROGATE_PAIR_BYTES <= escape.start() <= stop:
            return f"a string holds a lone surrogate, which is not text, at byte {escape.start()}"
    return problem.removeprefix("JSON is malformed: ")


def _explain_invalid(problem: str, shape: type) -> str:
    """Return the start of msgspec's message. If a field is unknown, add the names that are valid in its place."""
    start = problem[:_SHOWN_CHARACTERS].replace("`$.", "`")
    if "unknown field" not in start:
        return f"invalid request: {start}"
    place = _PATH_OF_ERROR.search(problem[-_SHOWN_CHARACTERS:])
    valid_names = _names_at(place[1] if place else "", shape)
    return f"invalid request: {start}; valid: {', '.join(valid_names)}"


def _names_at(path: str, shape: type) -> list[str]:
    """Return the names of the fields of the object at a path such as `.workloads[3].retry`."""
    current = _type_info(shape)
    for name in re.findall(r"[a-z_]+", path):
        types_by_name = {field.encode_name: field.type for field in _fields(current)}
        current = types_by_name.get(name, current)
    return [field.encode_name for field in _fields(current)]


def _fields(described: Type) -> tuple[Field, ...]:
    """Return the fields of a struct, or of the first struct that a union or a collection can hold."""
    if isinstance(described, StructType):
        return described.fields
    for inner in _inner_types(described):
        if fields := _fields(inner):
            return fields
    return ()


def _inner_types(described: Type) -> list[Type]:
    """Return the members of a union, or what an annotation, a list or a mapping holds."""
    if isinstance(described, msgspec.inspect.UnionType):
        return list(described.types)
    return [getattr(described, name) for name in ("type", "item_type", "value_type") if hasattr(described, name)]
