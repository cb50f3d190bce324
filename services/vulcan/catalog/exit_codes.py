"""The exit codes of programs that gave none themselves, as timeout(1) and the shells have them."""

import signal

TIMED_OUT, NOT_RUN, CANNOT_EXECUTE = 124, 125, 126


def by_signal(ended_by: int | str) -> int:
    """From a signal's number or name. A name that this system lacks counts as SIGKILL."""
    return 128 + (ended_by if isinstance(ended_by, int) else signal.Signals.__members__.get(ended_by, signal.SIGKILL))
