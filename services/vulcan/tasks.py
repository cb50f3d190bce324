"""Ways to run coroutines side by side, so that no task is lost and no failure goes unseen."""

import asyncio
import logging
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, TypeVar

T = TypeVar("T")
logger = logging.getLogger(__name__)


class Tasks:
    """A set of independent background tasks. One that fails is logged, and does not disturb the others."""

    def __init__(self) -> None:
        self._running: set[asyncio.Task[None]] = set()

    def spawn(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a task, and hold a reference to it until it ends, which asyncio itself does not."""
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._forget)
        return task

    async def wait(self, timeout_s: float | None = None) -> None:
        """Wait until the tasks that are running now have ended, or the time is up. This cancels none of them."""
        if self._running:
            await asyncio.wait(self._running, timeout=timeout_s)

    async def cancel(self) -> None:
        """Cancel the tasks, and wait until they have ended."""
        for task in self._running:
            task.cancel()
        await self.wait()

    def _forget(self, task: asyncio.Task[None]) -> None:
        self._running.discard(task)
        if not task.cancelled() and (error := task.exception()):
            logger.error("task failed", exc_info=error)


class Stopped(Exception):
    """The work was cancelled before it ended, because a stop was asked for."""


async def unless_stopped(stop: asyncio.Event, work: Coroutine[Any, Any, T]) -> T:
    """Return the work's result, or cancel the work and raise Stopped if `stop` is set first."""
    task = asyncio.create_task(work)
    stopping = asyncio.create_task(stop.wait())
    try:
        await asyncio.wait([task, stopping], return_when=asyncio.FIRST_COMPLETED)
    finally:
        stopping.cancel()
        if task.cancel():
            await asyncio.wait([task])
    if task.cancelled():
        raise Stopped
    return task.result()


@asynccontextmanager
async def following(stop: asyncio.Event) -> AsyncIterator[asyncio.Event]:
    """Yield an event that is set when `stop` is, and that can be set by itself to stop only a part of the work."""
    own = asyncio.Event()

    async def follow() -> None:
        await stop.wait()
        own.set()

    task = asyncio.create_task(follow())
    try:
        yield own
    finally:
        task.cancel()


async def all_of(*work: Coroutine[Any, Any, None]) -> None:
    """Run the coroutines until all have ended. The first failure cancels the rest, and is raised without a group."""
    try:
        async with asyncio.TaskGroup() as group:
            for each in work:
                group.create_task(each)
    except ExceptionGroup as failures:
        raise failures.exceptions[0] from None


async def first_of(*work: Coroutine[Any, Any, object]) -> object:
    """Run the coroutines until one ends, cancel the rest, and return its result or raise its exception.

    If several have ended by then, the one that is listed first counts.
    """
    tasks = [asyncio.create_task(each) for each in work]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
    ended = [task for task in tasks if not task.cancelled()]
    for task in ended:
        # Reading a failure keeps asyncio from logging it as forgotten.
        task.exception()
    return ended[0].result()
