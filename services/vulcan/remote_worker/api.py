"""The agent's calls to the API: repeated, with backoff and behind a circuit breaker, until the caller gives up."""

import asyncio
import logging
import random
import time
from collections import deque
from contextlib import suppress
from typing import Any

import httpx
import msgspec

from vulcan_events import backoff

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 4

logger = logging.getLogger(__name__)


class Rejected(Exception):
    """The API has understood the request and will never take it."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class Breaker:
    """Opens once half of at least 10 calls within 10 s have failed. It then lets one through every `open_s`."""

    def __init__(self, open_s: float = 3) -> None:
        self._open_s = open_s
        self._outcomes: deque[tuple[float, bool]] = deque()
        self._next_trial: float | None = None

    @property
    def is_open(self) -> bool:
        return self._next_trial is not None

    def admits(self, now: float) -> bool:
        if self._next_trial is None:
            return True
        if due := now >= self._next_trial:
            self._next_trial = now + self._open_s
        return due

    def note(self, now: float, *, failed: bool) -> None:
        if self._next_trial is not None:
            self._next_trial = self._next_trial if failed else None
            return
        self._outcomes.append((now, failed))
        while self._outcomes[0][0] < now - 10:
            self._outcomes.popleft()
        if failed and len(self._outcomes) >= 10 and 2 * sum(bad for _, bad in self._outcomes) >= len(self._outcomes):
            self._outcomes.clear()
            self._next_trial = now + self._open_s


def pause_s(failures: int, jitter: float) -> float:
    """`jitter` is from 0 to 1, and adds up to a tenth."""
    return backoff.pause_s(failures, _FIRST_PAUSE_S, _LONGEST_PAUSE_S) * (1 + jitter / 10)


class Api:
    def __init__(self, http: httpx.AsyncClient) -> None:
        self.http = http
        self.breaker = Breaker()

    async def call(self, method: str, path: str, body: object = None, **options: Any) -> Any:
        """Raises Rejected. Bytes are sent as they are."""
        content = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        failures = -1
        while True:
            failures += 1
            while not self.breaker.admits(time.monotonic()):  # noqa: ASYNC110
                await asyncio.sleep(0.1)
            wait_s = pause_s(failures, random.random())
            try:
                answer = await self.http.request(method, path, content=content, **options)
                failure = f"HTTP {answer.status_code}" if answer.status_code >= 500 else ""
            except httpx.TransportError as error:
                failure = str(error) or type(error).__name__
            self.breaker.note(time.monotonic(), failed=bool(failure))
            if failure and not failures:
                logger.warning("cannot reach the API; trying again", extra={"error": failure})
            elif not failure and answer.status_code in (408, 429):
                with suppress(ValueError):
                    wait_s += float(answer.headers.get("retry-after", 0))
            elif not failure:
                return _content(answer)
            await asyncio.sleep(wait_s)


def _content(answer: httpx.Response) -> Any:
    try:
        body: Any = answer.json() if answer.content else None
        if answer.is_success:
            return body
        raise Rejected(answer.status_code, body["error"]["message"])
    except (ValueError, LookupError, TypeError):
        raise Rejected(
            answer.status_code, f"{answer.url.host} did not answer as Vulcan does (HTTP {answer.status_code})"
        ) from None
