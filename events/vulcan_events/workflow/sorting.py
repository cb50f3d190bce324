"""Sorts in short steps and bounded memory. One call of `sorted` holds the interpreter's lock until it has ended."""

import heapq
from collections.abc import Iterable
from itertools import islice
from typing import Any

_RUN = 2000


def first_in_order(items: Iterable[Any], count: int, *, reverse: bool = False) -> list[Any]:
    """Return the first `count` items in sorted order. It holds only about half as many again."""
    unread, runs, held = iter(items), list[list[Any]](), 0
    while run := sorted(islice(unread, _RUN), reverse=reverse):
        runs.append(run)
        held += len(run)
        if held > count * 3 // 2 + _RUN:
            runs, held = [list(islice(heapq.merge(*runs, reverse=reverse), count))], count
    return list(islice(heapq.merge(*runs, reverse=reverse), count))
