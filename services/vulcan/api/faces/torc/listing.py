"""Filtering, sorting and paging, the same for every list. Only the rows of the page are ever held."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from itertools import islice
from typing import Any, Generic, TypeVar

from vulcan.api.faces.torc import forms
from vulcan.api.faces.torc.routing import Call
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.long_json import LongValue
from vulcan_events.workflow.sorting import first_in_order

T = TypeVar("T")
S = TypeVar("S")
Rank = tuple[int, Any]
MAX_LIMIT = 10_000
PAGING = "offset limit sort_by reverse_sort"
# A page that lies deeper in a sorted list than this takes several passes.
_SORTED_AT_ONCE = 210_000
_SORTED_CHARACTERS = 1024


class Generated(Generic[T]):
    """Rows that are too many to hold, and are made again for each pass over them."""

    def __init__(self, generate: Callable[[], Iterator[T]]) -> None:
        self._generate = generate

    def __iter__(self) -> Iterator[T]:
        return self._generate()


class Paging:
    """Which page of a list a request asks for."""

    def __init__(self, call: Call) -> None:
        self.offset, self.limit = call.number("offset", 0), min(call.number("limit", MAX_LIMIT), MAX_LIMIT)
        if self.offset < 0 or self.limit < 0:
            raise BadRequest("offset and limit cannot be negative")
        self.sort_by, self._reverse = call.text("sort_by"), call.flag("reverse_sort")

    def field_among(self, valid: Collection[str]) -> str:
        """Return the field to sort by."""
        if self.sort_by not in valid:
            raise BadRequest(f"sort_by must be one of {', '.join(sorted(valid))}")
        return "status_code" if self.sort_by == "status" and "status_code" in valid else str(self.sort_by)

    def choose(self, items: Iterable[T], total: int, rank: Callable[[T], Rank] | None) -> list[T]:
        """Return the items of the page. It may go through `items` several times."""
        start, end = min(self.offset, total), min(self.offset + self.limit, total)
        if start == end:
            return []
        if rank:
            return self._sorted(items, rank, start, end)
        if self._reverse:
            return list(islice(items, total - end, total - start))[::-1]
        return list(islice(items, start, end))

    def answer(self, items: LongValue, count: int, total: int) -> dict[str, Any]:
        return {
            "items": items,
            "offset": self.offset,
            "count": count,
            "total_count": total,
            "limit": self.limit,
            "max_limit": MAX_LIMIT,
            "has_more": self.offset + count < total,
        }

    def _sorted(self, items: Iterable[T], rank: Callable[[T], Rank], start: int, end: int) -> list[T]:
        """Sort ranks with their positions, which keep equal items in order, and then fetch the items of the page."""
        passed, last = 0, None
        while True:
            keys = ((*rank(item), position) for position, item in enumerate(items))
            unpassed = (key for key in keys if last is None or (key < last if self._reverse else key > last))
            if end - passed <= _SORTED_AT_ONCE:
                break
            count = min(_SORTED_AT_ONCE, start - passed)
            last = first_in_order(unpassed, count, reverse=self._reverse)[-1]
            passed += count
        chosen = first_in_order(unpassed, end - passed, reverse=self._reverse)[start - passed :]
        by_position: dict[int, Any] = dict.fromkeys(position for *_, position in chosen)
        for position, item in enumerate(items):
            if position in by_position:
                by_position[position] = item
        return list(by_position.values())


def page(
    call: Call,
    items: Iterable[T],
    show: Callable[[Any], dict[str, Any]],
    fields: Collection[str] = (),
    snapshot: Callable[[T], object] = lambda item: item,
) -> dict[str, Any]:
    """Return a page of `items`, which must be a collection or `Generated`.

    `show` is called while the answer is sent, with what `snapshot` made of an item, and must read nothing that changes.
    `fields` is what the list can be sorted by, for when there is no item to tell.
    """
    paging = Paging(call)
    total = len(items) if isinstance(items, Sized) else sum(1 for _ in items)
    if paging.sort_by:
        valid = {*fields, *(name for item in islice(items, 1) for name in show(snapshot(item)))}
        field = paging.field_among(valid or {paging.sort_by})
        chosen = paging.choose(items, total, lambda item: rank_of(show(snapshot(item)).get(field)))
    else:
        chosen = paging.choose(items, total, None)
    return paging.answer(forms.as_list(map(show, [snapshot(item) for item in chosen])), len(chosen), total)


def matches(value: object, wanted: str, field: str) -> bool:
    """Names, paths and descriptions match by part, and all else as a whole."""
    if field in ("name", "description", "path"):
        return wanted in str(value or "")
    if isinstance(value, bool) or field.startswith("is_"):
        return bool(value) == (wanted.lower() in ("true", "1", "yes"))
    return str(value) == wanted


def rank_of(value: object) -> Rank:
    """Return a key with which values of any types can be compared. Of a long text, only the start counts."""
    if value is None:
        return 0, 0
    if isinstance(value, int | float):
        return 1, value
    return 2, str(value)[:_SORTED_CHARACTERS]
