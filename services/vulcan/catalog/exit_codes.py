"""The exit codes that stand for a program that gave none itself. They are those of timeout(1) and the shells."""

import signal

TIMED_OUT = 124
NOT_RUN = 125
CANNOT_EXECUTE = 126
_SIGNALLED = 128


def by_signal(ended_by: int | str) -> int:
    """Return the exit code for a signal's number or name. A name that this system lacks counts as SIGKILL."""
    if isinstance(ended_by, int):
        return _SIGNALLED + ended_by
    return _SIGNALLED + signal.Signals.__members__.get(ended_by, signal.SIGKILL)
