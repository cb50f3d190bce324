"""A circuit breaker, which spares an API that is failing most of a remote worker's calls."""

from collections import deque
from typing import NamedTuple

_WINDOW_S = 10
_FEWEST_CALLS = 10


class _Call(NamedTuple):
    ended_at: float
    failed: bool


class Breaker:
    """A breaker that opens once half of at least 10 calls within 10 s have failed.

    While it is open it admits one trial call every `open_s`, and the first call that succeeds closes it. It reads no
    clock: the caller passes the time.
    """

    def __init__(self, open_s: float = 3) -> None:
        self._open_s = open_s
        self._recent: deque[_Call] = deque()
        # This is None while the breaker is closed.
        self._next_trial_at: float | None = None

    @property
    def is_open(self) -> bool:
        return self._next_trial_at is not None

    def admits(self, now: float) -> bool:
        """Return whether a call may be made now. If the breaker is open, that call is the trial."""
        if self._next_trial_at is None:
            return True
        if now < self._next_trial_at:
            return False
        self._next_trial_at = now + self._open_s
        return True

    def note(self, now: float, *, failed: bool) -> None:
        """Record how a call has ended, and open or close the breaker accordingly."""
        if self.is_open:
            if not failed:
                self._next_trial_at = None
            return
        self._recent.append(_Call(now, failed))
        while self._recent[0].ended_at < now - _WINDOW_S:
            self._recent.popleft()
        if failed and self._have_half_failed():
            self._recent.clear()
            self._next_trial_at = now + self._open_s

    def _have_half_failed(self) -> bool:
        calls = len(self._recent)
        failures = sum(call.failed for call in self._recent)
        return calls >= _FEWEST_CALLS and failures >= calls / 2
