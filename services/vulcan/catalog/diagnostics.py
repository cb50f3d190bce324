"""The line and the message in what a compiler printed."""

import re
from typing import NamedTuple

_PLACE = re.compile(
    r"""(?: (?:<stdin>|\[stdin\]|\bmain\.\w+|\w\.go|^bash) "? (?:,\ line\ |:\ line\ |:) (?P<line>[0-9]{1,9})
        | <anon>:(?P<wat>[0-9]{1,9}) ) (?::[0-9]+)? :? [ \t]* (?P<rest>.*)""",
    re.MULTILINE | re.VERBOSE,
)
_NAMED_ERROR = re.compile(r"^(?:Sorry: )?(\w+Error: .*)", re.MULTILINE)
_INLINE_PLACE = re.compile(r"\(main\.py, line ([0-9]{1,9})\)")

# A compiler names its first error early, and searching costs time for each character.
_SEARCHED_CHARACTERS = 64 << 10


class Diagnosis(NamedTuple):
    line: int | None
    message: str

    @property
    def summary(self) -> str:
        return f"Line {self.line}: {self.message}" if self.line else self.message


def diagnose(printed: str) -> Diagnosis:
    printed = printed[:_SEARCHED_CHARACTERS].removeprefix("compilation failed: ").strip()
    place, named, inline = _PLACE.search(printed), _NAMED_ERROR.search(printed), _INLINE_PLACE.search(printed)
    line = place["line"] or place["wat"] if place else inline and inline[1]
    message = named[1] if named else (place and place["rest"].strip()) or printed.partition("\n")[0]
    return Diagnosis(int(line) if line else None, message[:500])


def furthest(errors: list[str]) -> str:
    """Of the ways to read some code, the one that it was meant in gets furthest."""
    return max(errors, key=lambda printed: diagnose(printed).line or 0)
