"""Counting requests in fixed windows, in this process."""

import math
import time
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from vulcan.api.http.errors import ApiError

# Beyond this many callers, the oldest windows are forgotten early.
_MAX_WINDOWS = 100_000


@dataclass(slots=True)
class _Window:
    ends_at: float
    used: int = 0


class RateLimit:
    """A count of requests for each caller, whose window starts with its first request."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        # The oldest comes first. All are equally long, so that is also the first to end.
        self._windows: OrderedDict[Hashable, _Window] = OrderedDict()

    def take(self, who: Hashable, limit: int, what: str) -> dict[str, str]:
        """Count one request, and return the headers that say how many are left. Raise a 429 if none was."""
        self.require_room(who, limit, what)
        window = self._windows.get(who)
        if window is None:
            window = _Window(time.monotonic() + self._window_s)
            self._windows[who] = window
        window.used += 1
        return _headers(window, limit)

    def require_room(self, who: Hashable, limit: int, what: str) -> None:
        """Raise a 429 that says "too many `what`" if the caller has reached the limit. This counts nothing."""
        now = time.monotonic()
        self._forget_old_windows(now)
        window = self._windows.get(who) or _Window(now + self._window_s)
        if window.used >= limit:
            headers = _headers(window, limit) | {"Retry-After": str(math.ceil(window.ends_at - now))}
            raise ApiError(429, f"too many {what}: the limit is {limit} in {self._window_s:g} s", headers=headers)

    def give_back(self, who: Hashable) -> None:
        """Undo one `take`."""
        if window := self._windows.get(who):
            window.used = max(0, window.used - 1)

    def _forget_old_windows(self, now: float) -> None:
        while self._windows:
            oldest = next(iter(self._windows.values()))
            if oldest.ends_at > now and len(self._windows) <= _MAX_WINDOWS:
                return
            self._windows.popitem(last=False)


def _headers(window: _Window, limit: int) -> dict[str, str]:
    left_s = window.ends_at - time.monotonic()
    return {
        "X-RateLimit-Limit": str(limit),
        "X-RateLimit-Remaining": str(max(0, limit - window.used)),
        "X-RateLimit-Reset": str(math.ceil(time.time() + left_s)),
    }
