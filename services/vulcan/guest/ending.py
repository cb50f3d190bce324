"""Spares a Python program the interpreter's teardown where that could have no effect.

Teardown visits every object of the warm parent, and so copies most of its pages. It takes longer than a short program.
"""

import atexit
import gc
import sys

from . import linux

# The releases in which a script that returns, unlike one that raises SystemExit, loses `__file__` before atexit.
_KNOWN = (3, 11) <= sys.version_info < (3, 14)
_STREAMS = (sys.stdout, sys.stderr)


def hasten() -> None:
    """Call it just before the program, so that the program's own atexit handlers come first."""
    if _KNOWN:
        # A program that freezes its objects hides them, and then this one too.
        atexit.register(_leave, vars(sys.modules["__main__"]), [])


def _leave(main: dict[str, object], witness: list[object]) -> None:
    has_run = type(main.get("__loader__")).__name__ == "SourceFileLoader"
    if not has_run or "__file__" in main or "__cached__" in main or hasattr(sys, "last_value"):
        return
    made = gc.get_objects()
    if id(witness) not in map(id, made) or any(hasattr(kind, "__del__") for kind in set(map(type, made))):
        return
    try:
        for stream in (sys.stdout, sys.stderr, *_STREAMS):
            stream.flush()
    except (AttributeError, OSError, ValueError):
        return
    linux.exit_process(0)
