"""Counting requests in fixed windows, in this process."""

import math
import time
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass

from vulcan.api.http.errors import ApiError

_MAX_COUNTED = 100_000


@dataclass(slots=True)
class _Window:
    ends_at: float
    used: int = 0


class RateLimit:
    """A caller's window starts with its first request."""

    def __init__(self, window_s: float) -> None:
        self._window_s = window_s
        # Oldest first.
        self._windows: OrderedDict[Hashable, _Window] = OrderedDict()

    def take(self, who: Hashable, limit: int, what: str) -> dict[str, str]:
        """Count one, and return the headers that say what is left. Raises a 429 where nothing is."""
        self.require_room(who, limit, what)
        if (window := self._windows.get(who)) is None:
            window = self._windows[who] = _Window(time.monotonic() + self._window_s)
        window.used += 1
        return _headers(window, limit)

    def require_room(self, who: Hashable, limit: int, what: str) -> None:
        now, windows = time.monotonic(), self._windows
        while windows and (next(iter(windows.values())).ends_at <= now or len(windows) > _MAX_COUNTED):
            windows.popitem(last=False)
        window = windows.get(who) or _Window(now + self._window_s)
        if window.used >= limit:
            headers = _headers(window, limit) | {"Retry-After": str(math.ceil(window.ends_at - now))}
            raise ApiError(429, f"too many {what}: the limit is {limit} in {self._window_s:g} s", headers=headers)

    def give_back(self, who: Hashable) -> None:
        if window := self._windows.get(who):
            window.used = max(0, window.used - 1)


def _headers(window: _Window, limit: int) -> dict[str, str]:
    return {
        "X-RateLimit-Limit": str(limit),
        "X-RateLimit-Remaining": str(max(0, limit - window.used)),
        "X-RateLimit-Reset": str(math.ceil(time.time() + window.ends_at - time.monotonic())),
    }
