"""Filtering, sorting and paging, the same for every list."""

from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar

from vulcan.api.errors import BadRequest
from vulcan.api.torc.routing import Call

T = TypeVar("T")
MAX_LIMIT = 10_000
PAGING = "offset limit sort_by reverse_sort"


def page(
    call: Call, items: Iterable[T], show: Callable[[T], dict[str, Any]], fields: Collection[str] = ()
) -> dict[str, Any]:
    """`fields` is what it can be sorted by, for when there is no item to tell."""
    offset, limit, matching = call.number("offset", 0), min(call.number("limit", MAX_LIMIT), MAX_LIMIT), list(items)
    if offset < 0 or limit < 0:
        raise BadRequest("offset and limit cannot be negative")
    if field := call.text("sort_by"):
        valid = {*fields, *(show(matching[0]) if matching else [] if fields else [field])}
        if field not in valid:
            raise BadRequest(f"sort_by must be one of {', '.join(sorted(valid))}")
        by = "status_code" if field == "status" and "status_code" in valid else field
        matching.sort(key=lambda item: _rank(show(item).get(by)))
    if call.flag("reverse_sort"):
        matching.reverse()
    shown = list(map(show, matching[offset : offset + limit]))
    more = offset + len(shown) < len(matching)
    return {
        "items": shown,
        "offset": offset,
        "count": len(shown),
        "total_count": len(matching),
        "limit": limit,
        "max_limit": MAX_LIMIT,
        "has_more": more,
    }


def matches(value: object, wanted: str, field: str) -> bool:
    """Names, paths and descriptions match by part, and all else as a whole."""
    if field in ("name", "description", "path"):
        return wanted in str(value or "")
    if isinstance(value, bool) or field.startswith("is_"):
        return bool(value) == (wanted.lower() in ("true", "1", "yes"))
    return str(value) == wanted


def _rank(value: object) -> tuple[int, Any]:
    """Values of any types can then be compared."""
    return (0, 0) if value is None else (1, value) if isinstance(value, int | float) else (2, str(value))
