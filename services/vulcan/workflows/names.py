"""Finds the entries of a definition by name, by a pattern such as `train-*`, or by a regular expression.

Trying each pattern on each name would be quadratic. So the names are sorted, by their starts and by their ends, and a
pattern is tried only on those that start or end as it does. The comparisons that remain are counted and bounded.

Regular expressions are run by RE2, whose time is linear in the length of a name. Python's own could take for ever.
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
# Compiling holds the interpreter's lock, for up to about 30 ms at this length.
_MAX_REGEX_CHARACTERS = 512
_MAX_REGEX_MEMORY_BYTES = 256 << 10
# This matches the plain text after a leading `^`, without its last character, which a `?` or `*` may follow.
_REGEX_START = re.compile(r"\^([\w-]*)[\w-]")
# Trying an expression on a name costs as much as this many comparisons, and compiling one as that many.
_COMPARISONS_PER_SEARCH = 5
_COMPARISONS_PER_COMPILATION = 100
# At worst each character of a name goes through each instruction. So many such pairs count as one comparison.
_REGEX_PAIRS_PER_COMPARISON = 100
# The cost of compiling is only known afterwards, so this many steps keep it off the event loop.
_STEPS_PER_COMPILATION = 1_000_000


class Names:
    """The names of one kind of entry. All are added before any pattern is matched."""

    def __init__(self, draft: Draft) -> None:
        self.ids: dict[str, int] = {}
        self._draft = draft
        self._comparisons = 0
        self._matches_of_patterns: dict[str, list[int]] = {}
        self._matches_of_regexes: dict[str, list[int]] = {}

    def matching(self, pattern: str) -> list[int]:
        """Return the ids of the names that match, in the order of the definition. Raises ValueError."""
        return self._cached(self._matches_of_patterns, self._search, pattern)

    def found_by(self, regex: str) -> list[int]:
        """Return the ids of the names in which a regular expression is found, in that order too. Raises ValueError."""
        return self._cached(self._matches_of_regexes, self._search_by_regex, regex)

    def _cached(self, cache: dict[str, list[int]], search: Callable[[str], list[int]], pattern: str) -> list[int]:
        if pattern not in cache:
            if len(cache) >= _MAX_CACHED_PATTERNS:
                cache.clear()
            cache[pattern] = search(pattern)
        self._count_comparisons(len(cache[pattern]))
        return cache[pattern]

    def _search_by_regex(self, regex: str) -> list[int]:
        self._draft.spend(_STEPS_PER_COMPILATION)
        search, instructions = _compile(regex)
        self._count_comparisons(
            _COMPARISONS_PER_COMPILATION + len(regex) * _STEPS_PER_COMPILED_CHARACTER + instructions
        )
        start = _REGEX_START.match(regex)
        found = []
        for name in self._candidates(start[1] if start and "|" not in regex else "", ""):
            self._count_comparisons(_COMPARISONS_PER_SEARCH + len(name) * instructions // _REGEX_PAIRS_PER_COMPARISON)
            if search(name):
                found.append(self.ids[name])
        return first_in_order(found, len(found))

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


def _compile(regex: str) -> tuple[Callable[[str], object], int]:
    """Return the search for a regular expression, and the number of its instructions. Raises ValueError."""
    # Few definitions need the library, so it is loaded only for those.
    import re2

    if len(regex) > _MAX_REGEX_CHARACTERS:
        raise ValueError(f"a regular expression may have at most {_MAX_REGEX_CHARACTERS} characters")
    options = re2.Options()
    options.max_mem = _MAX_REGEX_MEMORY_BYTES
    options.never_capture = True
    options.log_errors = False
    try:
        compiled = re2.compile(regex, options)
    except re2.error as error:
        cause = error.args[0].decode(errors="replace")
        raise ValueError(f"{regex[:80]!r} is not a regular expression that RE2 takes: {cause[:200]}") from None
    return compiled.search, compiled.programsize


def _literal(plain: re.Pattern[str], pattern: str) -> str:
    found = plain.match(pattern)
    return found[0] if found else ""


def _span(names: list[str], wanted: str, key: Callable[[str], str]) -> range:
    """Return the positions of the names whose key is `wanted`. The names must be in the order of their keys."""
    return range(bisect.bisect_left(names, wanted, key=key), bisect.bisect_right(names, wanted, key=key))
