"""A remote worker's calls to the API. Each is repeated, with backoff, until it is answered or is cancelled."""

import asyncio
import logging
import random
import time
from typing import Any

import httpx
import msgspec

from vulcan.remote_worker.breaker import Breaker
from vulcan.remote_worker.contract import cause_of
from vulcan_events import backoff

_FIRST_PAUSE_S = 0.25
_LONGEST_PAUSE_S = 4
_BREAKER_POLL_S = 0.1
# With these statuses the API is up, and asks for the call to be made again later.
_TRY_LATER = (408, 429)

logger = logging.getLogger(__name__)


class Rejected(Exception):
    """The API's answer to a request that it has understood and will never take."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


class _Unavailable(Exception):
    """A failure to reach the API, or a failure of the API itself."""


def pause_s(failures: int, jitter: float) -> float:
    """Return the pause after a failed try that had `failures` before it. `jitter`, from 0 to 1, adds up to a tenth."""
    return backoff.pause_s(failures, _FIRST_PAUSE_S, _LONGEST_PAUSE_S) * (1 + jitter / 10)


class Api:
    """The API as one remote worker calls it, behind one circuit breaker."""

    def __init__(self, http: httpx.AsyncClient) -> None:
        self._http = http
        self.breaker = Breaker()

    async def call(self, method: str, path: str, body: object = None, **options: Any) -> Any:
        """Return the decoded answer to a request, however many tries that takes, or raise Rejected.

        A body of bytes is sent as it is, and any other as JSON. `options` are those of an httpx request.
        """
        content = body if body is None or isinstance(body, bytes) else msgspec.json.encode(body)
        failures = 0
        while True:
            wait_s = pause_s(failures, random.random())
            try:
                answer = await self._try_once(method, path, content=content, **options)
            except _Unavailable as error:
                if failures == 0:
                    logger.warning("cannot reach the API; trying again", extra={"error": str(error)})
            else:
                if answer.status_code not in _TRY_LATER:
                    return _decoded(answer)
                wait_s += _retry_after_s(answer)
            await asyncio.sleep(wait_s)
            failures += 1

    async def _try_once(self, method: str, path: str, **options: Any) -> httpx.Response:
        """Send a request as soon as the breaker admits it, and tell the breaker how it went."""
        while not self.breaker.admits(time.monotonic()):  # noqa: ASYNC110
            await asyncio.sleep(_BREAKER_POLL_S)
        try:
            answer = await self._http.request(method, path, **options)
        except httpx.TransportError as error:
            self.breaker.note(time.monotonic(), failed=True)
            raise _Unavailable(cause_of(error)) from error
        failed = answer.status_code >= 500
        self.breaker.note(time.monotonic(), failed=failed)
        if failed:
            raise _Unavailable(f"HTTP {answer.status_code}")
        return answer


def _retry_after_s(answer: httpx.Response) -> float:
    try:
        return float(answer.headers.get("retry-after", 0))
    except ValueError:
        return 0


def _decoded(answer: httpx.Response) -> Any:
    """Return the JSON of a successful answer, or None if it is empty. Raise Rejected for any other answer."""
    try:
        body: Any = answer.json() if answer.content else None
        if answer.is_success:
            return body
        message = body["error"]["message"]
    except (ValueError, LookupError, TypeError):
        message = f"{answer.url.host} did not answer as Vulcan does (HTTP {answer.status_code})"
    raise Rejected(answer.status_code, message)
