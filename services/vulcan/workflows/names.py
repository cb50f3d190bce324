"""Finds the entries of a definition by name, or by a pattern such as `train-*`.

Trying each pattern on each name would be quadratic. So the names are sorted, by their starts and by their ends, and a
pattern is tried only on those that start or end as it does. The comparisons that remain are counted and bounded.
"""

import bisect
import fnmatch
import re
from collections.abc import Callable
from functools import cached_property

from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.sorting import first_in_order

_MAX_PATTERN_CHARACTERS = 4096
# These match the plain text at the start of a pattern, and at the start of a reversed pattern.
_LITERAL_START = re.compile(r"[^*?\[]*")
_LITERAL_END = re.compile(r"[^*?\]]*")
_COMPARISONS_PER_DEPENDENCY = 10
# Matching may compare each character of a name with each of the pattern. So many such pairs count as one comparison.
_PAIRS_PER_COMPARISON = 1000
_STEPS_PER_COMPILED_CHARACTER = 20
_MAX_CACHED_PATTERNS = 1000


class Names:
    """The names of one kind of entry. All are added before any pattern is matched."""

    def __init__(self, draft: Draft) -> None:
        self.ids: dict[str, int] = {}
        self._draft = draft
        self._comparisons = 0
        self._matches: dict[str, list[int]] = {}

    def matching(self, pattern: str) -> list[int]:
        """Return the ids of the names that match, in the order of the definition. Raises ValueError."""
        if pattern not in self._matches:
            if len(self._matches) >= _MAX_CACHED_PATTERNS:
                self._matches.clear()
            self._matches[pattern] = self._search(pattern)
        self._count_comparisons(len(self._matches[pattern]))
        return self._matches[pattern]

    def _search(self, pattern: str) -> list[int]:
        if len(pattern) > _MAX_PATTERN_CHARACTERS:
            return []
        start = _literal(_LITERAL_START, pattern)
        if start == pattern:
            # It has no wildcard, and the caller has already looked for it as a name.
            return []
        reversed_end = _literal(_LITERAL_END, pattern[::-1])
        candidates = self._candidates(start, reversed_end)
        matches = self._matcher(pattern, start, reversed_end[::-1])
        found = []
        for name in candidates:
            self._count_comparisons(1 + len(name) * len(pattern) // _PAIRS_PER_COMPARISON)
            if matches(name):
                found.append(self.ids[name])
        return first_in_order(found, len(found))

    def _candidates(self, start: str, reversed_end: str) -> list[str]:
        """Return the names that start as the pattern does, or those that end as it does, whichever are fewer."""
        by_start = _span(self._in_order, start, lambda name: name[: len(start)])
        if len(by_start) > 1 and reversed_end:
            by_end = _span(self._by_their_ends, reversed_end, lambda name: name[::-1][: len(reversed_end)])
            if len(by_end) < len(by_start):
                return self._by_their_ends[by_end.start : by_end.stop]
        return self._in_order[by_start.start : by_start.stop]

    def _matcher(self, pattern: str, start: str, end: str) -> Callable[[str], object]:
        """Return a test of names. The usual pattern, with a single `*`, needs no regular expression."""
        if pattern == f"{start}*{end}":
            shortest = len(start) + len(end)
            return lambda name: len(name) >= shortest and name.startswith(start) and name.endswith(end)
        self._draft.spend(len(pattern) * _STEPS_PER_COMPILED_CHARACTER)
        self._count_comparisons(len(pattern))
        return re.compile(fnmatch.translate(pattern)).match

    def _count_comparisons(self, count: int) -> None:
        """Count comparisons before they are made, and raise ValueError once they are too many."""
        self._draft.spend(count)
        self._comparisons += count
        most = _COMPARISONS_PER_DEPENDENCY * self._draft.bounds.max_dependencies
        if self._comparisons > most:
            raise ValueError(
                f"the patterns take more than {most} comparisons; let them start or end with more of a name,"
                " or raise VULCAN_WORKFLOW_MAX_DEPENDENCIES"
            )

    @cached_property
    def _in_order(self) -> list[str]:
        return first_in_order(self.ids, len(self.ids))

    @cached_property
    def _by_their_ends(self) -> list[str]:
        ends = first_in_order(((name[::-1], name) for name in self.ids), len(self.ids))
        return [name for _, name in ends]


def _literal(plain: re.Pattern[str], pattern: str) -> str:
    found = plain.match(pattern)
    return found[0] if found else ""


def _span(names: list[str], wanted: str, key: Callable[[str], str]) -> range:
    """Return the positions of the names whose key is `wanted`. The names must be in the order of their keys."""
    return range(bisect.bisect_left(names, wanted, key=key), bisect.bisect_right(names, wanted, key=key))
