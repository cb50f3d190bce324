"""Caches what every request needs from the log, such as its API key, for half a second.

An answer's age counts from when it was asked for, not from when it came. So a writer that waits FRESH_S after its write
knows that every process has the change, however many there are and whatever they have missed.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

FRESH_S = 0.5
_MAX_CACHED = 10_000

Question = TypeVar("Question", bound=Hashable)
Answer = TypeVar("Answer")


@dataclass(slots=True)
class _Request(Generic[Answer]):
    asked_at: float
    task: asyncio.Task[Answer]

    def is_usable(self, now: float) -> bool:
        if now - self.asked_at >= FRESH_S:
            return False
        has_failed = self.task.done() and self.task.exception() is not None
        return not has_failed


class TtlCache(Generic[Question, Answer]):
    """A cache of what `ask` returns. Callers with the same question share one request, and no failure is cached."""

    def __init__(self, ask: Callable[[Question], Coroutine[Any, Any, Answer]]) -> None:
        self._ask = ask
        self._requests: dict[Question, _Request[Answer]] = {}

    async def get(self, question: Question) -> Answer:
        """Return an answer that was asked for less than FRESH_S before this call."""
        now = time.monotonic()
        request = self._requests.get(question)
        if request is None or not request.is_usable(now):
            request = self._start_request(question, now)
        # One caller that is cancelled must not cancel the request for the others.
        return await asyncio.shield(request.task)

    def _start_request(self, question: Question, now: float) -> _Request[Answer]:
        if len(self._requests) >= _MAX_CACHED:
            self._requests.clear()
        task = asyncio.create_task(self._ask(question))
        task.add_done_callback(_ignore_failure)
        request = _Request(now, task)
        self._requests[question] = request
        return request


def _ignore_failure(task: asyncio.Task[Any]) -> None:
    """Read the task's exception, so that asyncio does not log a failure that nobody waits for any more."""
    if not task.cancelled():
        task.exception()


async def until_known_everywhere() -> None:
    """Wait until no process can still use an answer from before the caller's latest write."""
    await asyncio.sleep(FRESH_S)
