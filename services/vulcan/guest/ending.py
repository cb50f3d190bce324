"""Spares a Python program the interpreter's teardown where that could have no effect.

Teardown visits every object of the warm parent, and so copies most of its pages. It takes longer than a short program.
So the last atexit handler to run ends the process on the spot, if the program has ended with success and has left no
object with a finaliser. In any other case the interpreter ends as usual.
"""

import atexit
import gc
import sys

from . import linux

# In these releases a script that returns, unlike one that raises SystemExit, loses `__file__` before atexit.
_IS_KNOWN_RELEASE = (3, 11) <= sys.version_info < (3, 14)
_ORIGINAL_STREAMS = (sys.stdout, sys.stderr)


def hasten() -> None:
    """Register the handler. Call this just before the program, so that the program's own handlers run first."""
    if _IS_KNOWN_RELEASE:
        # A program that calls gc.freeze() hides its objects from the collector, and this list with them.
        witness: list[object] = []
        atexit.register(_exit_early, vars(sys.modules["__main__"]), witness)


def _exit_early(main_globals: dict[str, object], witness: list[object]) -> None:
    if not _has_returned(main_globals) or _may_have_finalisers(witness):
        return
    try:
        for stream in (sys.stdout, sys.stderr, *_ORIGINAL_STREAMS):
            stream.flush()
    except (AttributeError, OSError, ValueError):
        return
    linux.exit_process(0)


def _has_returned(main_globals: dict[str, object]) -> bool:
    """Return whether main.py has run to its end, without SystemExit or any other exception."""
    has_started = type(main_globals.get("__loader__")).__name__ == "SourceFileLoader"
    if not has_started:
        return False
    raised_system_exit = "__file__" in main_globals or "__cached__" in main_globals
    raised_another_exception = hasattr(sys, "last_value")
    return not raised_system_exit and not raised_another_exception


def _may_have_finalisers(witness: list[object]) -> bool:
    # The collector lists only the objects that were made after the heap was last frozen. No generator of ours may be
    # alive at this point, since a generator has a finaliser.
    objects = gc.get_objects()
    if id(witness) not in map(id, objects):
        return True
    return any(hasattr(kind, "__del__") for kind in set(map(type, objects)))
