"""Tunes the operating system's limits and the Python interpreter for a server process."""

import gc
import resource
import sys

# Nearly all that a request makes is freed by reference counting, so Python's 700 would mostly look at live objects.
_OBJECTS_BETWEEN_COLLECTIONS = 10_000
# After each system call the event loop may wait this long for a busy thread to hand the interpreter back.
_THREAD_TURN_S = 0.001


def raise_descriptor_limit() -> None:
    """Allow as many open files as the system does, since every machine and every connection takes some."""
    _, hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def tune_for_serving() -> None:
    """Set the garbage collector and the thread switching for short pauses. Call this once start-up is over."""
    # What exists now lives as long as the process, so the collector need not walk it again.
    gc.freeze()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    sys.setswitchinterval(_THREAD_TURN_S)
