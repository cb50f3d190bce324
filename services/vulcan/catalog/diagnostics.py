"""Finds the line and the message of the first error in what a compiler printed."""

import re
from typing import NamedTuple

# A place in the source, and the rest of the printed line. The first form covers `main.go:3:1:`, `File "app.py",
# line 3` and `bash: line 3:`; the second is wasmtime's, for WAT.
_PLACE = re.compile(
    r"""(?: (?:<stdin>|\[stdin\]|\bmain\.\w+|\w\.(?:go|ex)|^\ *File\ "[^"\n]+|^bash)
            "? (?:,\ line\ |:\ line\ |:) (?P<line>[0-9]{1,9})
        | <anon>:(?P<wat>[0-9]{1,9}) ) (?::[0-9]+)? :? [ \t]* (?P<rest>.*)""",
    re.MULTILINE | re.VERBOSE,
)
# An exception's name and message, as Python and Node print them.
_NAMED_ERROR = re.compile(r"^(?:Sorry: )?(\w+Error: .*)", re.MULTILINE)
# py_compile gives the place of some errors only at the end of the message.
_INLINE_PLACE = re.compile(r"\([^(\n]{1,255}, line ([0-9]{1,9})\)")

# A compiler names its first error early, and searching costs time for each character.
_SEARCHED_CHARACTERS = 64 << 10
_MAX_MESSAGE_CHARACTERS = 500


class Diagnosis(NamedTuple):
    """A compiler's first error."""

    line: int | None
    message: str

    @property
    def summary(self) -> str:
        return f"Line {self.line}: {self.message}" if self.line else self.message


def diagnose(printed: str) -> Diagnosis:
    """Return the first error in a compiler's output. If it is in no known form, the first line is the message."""
    printed = printed[:_SEARCHED_CHARACTERS].removeprefix("compilation failed: ").strip()
    place = _PLACE.search(printed)
    return Diagnosis(_line(printed, place), _message(printed, place)[:_MAX_MESSAGE_CHARACTERS])


def furthest(errors: list[str]) -> str:
    """Return the error that is on the latest line.

    Where code was compiled in several ways, the way in which it was meant gets furthest before it fails.
    """
    return max(errors, key=lambda printed: diagnose(printed).line or 0)


def _line(printed: str, place: re.Match[str] | None) -> int | None:
    if place:
        return int(place["line"] or place["wat"])
    if inline := _INLINE_PLACE.search(printed):
        return int(inline[1])
    return None


def _message(printed: str, place: re.Match[str] | None) -> str:
    if named := _NAMED_ERROR.search(printed):
        return named[1]
    if place and place["rest"].strip():
        return place["rest"].strip()
    return printed.partition("\n")[0]
