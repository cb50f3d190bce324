"""Sorts in short steps and bounded memory. One call of `sorted` holds the interpreter's lock until it has ended."""

import heapq
from collections.abc import Iterable
from itertools import islice
from typing import Any

_SORTED_AT_ONCE = 2000


def first_in_order(items: Iterable[Any], count: int, *, reverse: bool = False) -> list[Any]:
    """Return the first `count` items in sorted order. Only about half as many again are ever in memory."""

    def first_of(batches: list[list[Any]]) -> list[Any]:
        return list(islice(heapq.merge(*batches, reverse=reverse), count))

    unread = iter(items)
    batches: list[list[Any]] = []
    in_memory = 0
    max_in_memory = count * 3 // 2 + _SORTED_AT_ONCE
    while batch := sorted(islice(unread, _SORTED_AT_ONCE), reverse=reverse):
        batches.append(batch)
        in_memory += len(batch)
        if in_memory > max_in_memory:
            batches = [first_of(batches)]
            in_memory = count
    return first_of(batches)
