"""Reading what every request needs, such as its key, without asking the log every time.

An answer is used for FRESH_S from when it was asked for. So a writer that waits that long afterwards
knows that every process has its change, however many there are and whatever they have missed.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine, Hashable
from typing import Any, Generic, TypeVar

FRESH_S = 0.5
_MAX_REMEMBERED = 10_000

Question = TypeVar("Question", bound=Hashable)
Answer = TypeVar("Answer")


class TtlCache(Generic[Question, Answer]):
    def __init__(self, ask: Callable[[Question], Coroutine[Any, Any, Answer]]) -> None:
        self._ask = ask
        self._answers: dict[Question, tuple[float, asyncio.Task[Answer]]] = {}

    async def get(self, question: Question) -> Answer:
        now = time.monotonic()
        known = self._answers.get(question)
        if known is None or now - known[0] >= FRESH_S or (known[1].done() and known[1].exception()):
            if len(self._answers) >= _MAX_REMEMBERED:
                self._answers.clear()
            known = self._answers[question] = (now, asyncio.create_task(self._ask(question)))
            # A failure that nobody waits for any more is of no interest.
            known[1].add_done_callback(lambda done: done.cancelled() or done.exception())
        return await asyncio.shield(known[1])


async def until_known_everywhere() -> None:
    await asyncio.sleep(FRESH_S)
