"""Finds the line and the message of the first error in what a compiler printed."""

import re
from typing import NamedTuple

# A place in the source, and the rest of the printed line. The first form covers `main.go:3:1:`, `File "app.py",
# line 3` and `bash: line 3:`; the second is wasmtime's, for WAT. A Python line that goes on with `, in` is a frame of
# the checker's own.
_PLACE = re.compile(
    r"""(?: (?:<stdin>|\[stdin\]|\bmain\.\w+|\w\.(?:go|ex)|^\ *File\ "[^"\n]+(?=",\ line\ [0-9]+$)|^bash)
            "? (?:,\ line\ |:\ line\ |:) (?P<line>[0-9]{1,9})
        | <anon>:(?P<wat>[0-9]{1,9}) ) (?::[0-9]+)? :? [ \t]* (?P<rest>.*)""",
    re.MULTILINE | re.VERBOSE,
)
# An exception's name and message, as Python and Node print them.
_NAMED_ERROR = re.compile(r"^(?:Sorry: )?(\w+Error: .*)", re.MULTILINE)
# py_compile gives the place of some errors only at the end of the message.
_INLINE_PLACE = re.compile(r"\([^(\n]{1,255}, line ([0-9]{1,9})\)")

# A warning from Python, with the line that it quotes, or from Bash.
_WARNING = re.compile(
    r'^[^\s:]+:[0-9]+: \w+Warning: .*\n(?:  (?!File ").*\n)?|^bash: (?:line [0-9]+: )?warning: .*\n', re.MULTILINE
)
# Elixir's warnings come first and may have several paragraphs, so they end only where an error begins.
_ELIXIR_ERROR = re.compile(r"^(?: {0,16}error: |\*\* \()", re.MULTILINE)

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
    printed = without_warnings(printed[:_SEARCHED_CHARACTERS].removeprefix("compilation failed: "))
    place = _PLACE.search(printed)
    return Diagnosis(_line(printed, place), _message(printed, place)[:_MAX_MESSAGE_CHARACTERS])


def without_warnings(printed: str) -> str:
    """Return a compiler's output without the warnings, whose places would be taken for the error's."""
    printed = printed.strip()
    if printed.startswith("warning: ") and (error := _ELIXIR_ERROR.search(printed)):
        return printed[error.start() :].strip()
    return _WARNING.sub("", printed)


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
    if printed.startswith("error: "):
        return printed.partition("\n")[0].removeprefix("error: ")
    if named := _NAMED_ERROR.search(printed):
        return named[1]
    if place and place["rest"].strip():
        return place["rest"].strip()
    return printed.partition("\n")[0]
