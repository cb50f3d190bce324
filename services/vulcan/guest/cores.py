"""Shows a program as many processors as its limit, by letting it run on only that many.

Programs size their pools of threads and processes by the cores that they may run on. One that saw all of a large host's
would start far more workers than it has memory for.

Fixed cores would let two busy programs share one while another is idle. So while a program waits for its cores, they
are moved to the one on which the agent finds itself: the kernel wakes the agent on an idle core if there is any.
"""

import contextlib
import os
import time
from collections.abc import Iterator
from typing import NamedTuple

from . import linux, processes
from .meters import NEVER

# No host has this many.
ALL_CORES = 1 << 20

_BUSY_INTERVAL_S = 0.1
_IDLE_INTERVAL_S = 1
# A program is moved if it has waited for a core for this part of the time.
_MUCH_WAITING = 0.2
# A program has reached its limit if it both runs and waits for this part of its cores' time. One that hardly runs is
# held back by a busy host, and not by its limit.
_AT_THE_LIMIT = 0.75


class _Times(NamedTuple):
    """For how long one thread has run, and for how long it has waited for a core."""

    ran_ns: int
    waited_ns: int


class Cores:
    """The cores of one machine's processes. If it may have all of the host's, this does nothing."""

    def __init__(self, count: int, *, are_real: bool) -> None:
        """`are_real` is false under gVisor, where a program sees the cores that it is given but runs on any."""
        self._all = sorted(os.sched_getaffinity(0))
        self._count = count
        self._is_limited = count < len(self._all)
        self._moves = self._is_limited and are_real
        self._chosen = set(self._all[:count])
        self._times: dict[int, _Times] = {}
        self._reviewed_at = 0.0
        # The next `review` is due at this time.
        self.due = NEVER
        self.wanted_more = False

    @contextlib.contextmanager
    def inherited(self) -> Iterator[None]:
        """Have the processes that are started within the block begin on the machine's cores."""
        if not self._is_limited:
            yield
            return
        if self._moves and self.due == NEVER:
            self._move_here()
        _set(0, self._chosen)
        try:
            yield
        finally:
            # A forked child that is to run Python leaves the block too, and must keep its cores.
            if os.getpid() == 1:
                _set(0, set(self._all))

    def begin(self) -> None:
        """Take the cores that seem free now and begin to review them, since a program is about to run."""
        if self._moves:
            self._move_here()
            self._reviewed_at = time.monotonic()
            self.due = self._reviewed_at + _BUSY_INTERVAL_S

    def review(self) -> None:
        """If it is time, see how the program has fared since the last review, and move it if it has had to wait."""
        now = time.monotonic()
        if now < self.due:
            return
        elapsed_ns = (now - self._reviewed_at) * 1e9
        earlier = self._times
        self._times = _read_times()
        # What a new thread has done may lie before the last review, so it counts only from now on.
        known = earlier.keys() & self._times.keys()
        ran_ns = sum(self._times[thread].ran_ns - earlier[thread].ran_ns for thread in known)
        waited_ns = sum(self._times[thread].waited_ns - earlier[thread].waited_ns for thread in known)
        self._reviewed_at = now
        self.due = now + (_IDLE_INTERVAL_S if self._times == earlier else _BUSY_INTERVAL_S)
        if min(ran_ns, waited_ns) > elapsed_ns * self._count * _AT_THE_LIMIT:
            self.wanted_more = True
        if waited_ns > elapsed_ns * _MUCH_WAITING:
            self._move_here()

    def _move_here(self) -> None:
        """Exchange one of the machine's cores for the agent's own, unless that is among them."""
        here = linux.current_core()
        if here in self._chosen:
            return
        before = self._chosen
        leaving = min(before, key=lambda _: os.urandom(4))
        self._chosen = before - {leaving} | {here}
        if not processes.exist():
            return
        for thread in processes.list_threads():
            with contextlib.suppress(OSError):
                # A thread that has chosen its own cores keeps them.
                if os.sched_getaffinity(thread) == before:
                    os.sched_setaffinity(thread, self._chosen)


def _read_times() -> dict[int, _Times]:
    times = {}
    for thread in processes.list_threads():
        with contextlib.suppress(OSError, ValueError):
            ran_ns, waited_ns, _ = map(int, linux.read_file(f"/proc/{thread}/schedstat").split())
            times[thread] = _Times(ran_ns, waited_ns)
    return times


def _set(thread: int, cores: set[int]) -> None:
    # The host may have taken cores away since they were listed.
    with contextlib.suppress(OSError):
        os.sched_setaffinity(thread, cores)
