"""Sorts and pages every list of this face in the same way.

A list may have millions of rows, so it is never copied. An unsorted page is cut out of one pass over the rows. For a
sorted page, only small keys are sorted, and a further pass then picks out the rows whose keys are on the page.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sized
from itertools import islice
from typing import Any, Generic, TypeVar

from vulcan.api.faces.torc import rendering
from vulcan.api.faces.torc.call import Call
from vulcan.api.http.errors import BadRequest
from vulcan.api.http.long_json import LongValue
from vulcan_events.workflow.sorting import first_in_order

T = TypeVar("T")
# A rank is the place of a value's type in the order (null, number, text), followed by the value.
Rank = tuple[int, Any]
# A key is a rank followed by the item's position, which keeps equal items in order.
_Key = tuple[int, Any, int]
MAX_LIMIT = 10_000
PAGING = ("offset", "limit", "sort_by", "reverse_sort")
# A page that lies deeper in a sorted list than this takes several passes.
_SORTED_AT_ONCE = 210_000
_SORTED_CHARACTERS = 1024


class Generated(Generic[T]):
    """Rows that are too many to have in memory, and are made again for each pass over them."""

    def __init__(self, generate: Callable[[], Iterator[T]]) -> None:
        self._generate = generate

    def __iter__(self) -> Iterator[T]:
        return self._generate()


class Paging:
    """The page of a list that a request asks for."""

    def __init__(self, call: Call) -> None:
        self.offset = call.number("offset", 0)
        self.limit = min(call.number("limit", MAX_LIMIT), MAX_LIMIT)
        if self.offset < 0 or self.limit < 0:
            raise BadRequest("offset and limit cannot be negative")
        self.sort_by = call.text("sort_by")
        self._reverse = call.flag("reverse_sort")

    def field_among(self, valid: Collection[str]) -> str:
        """Return the field to sort by, which must be a valid one. Statuses are sorted by their numbers."""
        if self.sort_by is None or self.sort_by not in valid:
            raise BadRequest(f"sort_by must be one of {', '.join(sorted(valid))}")
        if self.sort_by == "status" and "status_code" in valid:
            return "status_code"
        return self.sort_by

    def choose(self, items: Iterable[T], total: int, rank: Callable[[T], Rank] | None = None) -> list[T]:
        """Return the items of the page, sorted if `rank` is given. It may go through `items` several times."""
        start = min(self.offset, total)
        end = min(self.offset + self.limit, total)
        if start == end:
            return []
        if rank:
            return _at_positions(items, self._sorted_positions(items, rank, start, end))
        if self._reverse:
            return list(islice(items, total - end, total - start))[::-1]
        return list(islice(items, start, end))

    def answer(self, items: LongValue, count: int, total: int) -> dict[str, Any]:
        """Return the envelope of a page that has `count` items."""
        return {
            "items": items,
            "offset": self.offset,
            "count": count,
            "total_count": total,
            "limit": self.limit,
            "max_limit": MAX_LIMIT,
            "has_more": self.offset + count < total,
        }

    def _sorted_positions(self, items: Iterable[T], rank: Callable[[T], Rank], start: int, end: int) -> list[int]:
        """Return the positions of the items that sorting would put from `start` up to `end`."""
        skipped = 0
        last_skipped = None
        while end - skipped > _SORTED_AT_ONCE:
            count = min(_SORTED_AT_ONCE, start - skipped)
            last_skipped = self._first_keys(items, rank, count, after=last_skipped)[-1]
            skipped += count
        keys = self._first_keys(items, rank, end - skipped, after=last_skipped)
        return [position for _, _, position in keys[start - skipped :]]

    def _first_keys(self, items: Iterable[T], rank: Callable[[T], Rank], count: int, after: _Key | None) -> list[_Key]:
        """Return the first keys in the requested order, or the first that come after a given one."""
        keys = ((*rank(item), position) for position, item in enumerate(items))
        if after is None:
            return first_in_order(keys, count, reverse=self._reverse)
        if self._reverse:
            return first_in_order((key for key in keys if key < after), count, reverse=True)
        return first_in_order((key for key in keys if key > after), count)


def _at_positions(items: Iterable[T], positions: list[int]) -> list[T]:
    """Return the items at these positions, in the order of `positions`."""
    wanted = set(positions)
    by_position = {position: item for position, item in enumerate(items) if position in wanted}
    return [by_position[position] for position in positions]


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
        valid = set(fields)
        for first in islice(items, 1):
            valid.update(show(snapshot(first)))
        # Where nothing tells the fields of an empty list, any name will do.
        field = paging.field_among(valid) if valid else paging.sort_by
        chosen = paging.choose(items, total, lambda item: rank_of(show(snapshot(item)).get(field)))
    else:
        chosen = paging.choose(items, total)
    snapshots = [snapshot(item) for item in chosen]
    return paging.answer(rendering.as_list(map(show, snapshots)), len(chosen), total)


def rank_of(value: object) -> Rank:
    """Return a key with which values of any types can be compared. Of a long text, only the start counts."""
    if value is None:
        return 0, 0
    if isinstance(value, int | float):
        return 1, value
    return 2, str(value)[:_SORTED_CHARACTERS]
