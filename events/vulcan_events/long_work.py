"""Keeps work that grows with a user's input from holding up the event loop.

One loop serves every tenant, so nothing may run on it for more than about 50 ms. Work that can be cut into small
steps takes them through `paced`. Work that cannot goes to `in_thread`.

A thread only helps where the work is Python code, or C code that releases the interpreter's lock, as hashing and file
I/O do. One long call into `re` or `msgspec` holds that lock wherever it runs, so its input must be bounded or cut up.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar
from weakref import WeakValueDictionary

T = TypeVar("T")

# How long `paced` lets its caller run before other tasks get their turn.
_TURN_S = 0.005
# The loop competes with each busy thread for the interpreter, so there are few.
_threads = ThreadPoolExecutor(max_workers=3, thread_name_prefix="long-work")
_turn_of_tenant: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()


async def paced(items: Iterable[T]) -> AsyncIterator[T]:
    """Yield the items, and let other tasks run every few milliseconds. The caller's time for each item counts too."""
    turn_ends_at = time.monotonic() + _TURN_S
    for item in items:
        yield item
        if time.monotonic() >= turn_ends_at:
            await asyncio.sleep(0)
            turn_ends_at = time.monotonic() + _TURN_S


async def in_thread(tenant: str, work: Callable[[], T]) -> T:
    """Run `work` in a thread and return its result. A tenant has one thread at a time, and so cannot take them all.

    A thread cannot be interrupted. So a caller that is cancelled still waits for `work` to end, and any lock that it
    holds goes on protecting what `work` uses.
    """
    turn = _turn_of_tenant.setdefault(tenant, asyncio.Lock())
    async with turn:
        running = asyncio.get_running_loop().run_in_executor(_threads, work)
        try:
            return await asyncio.shield(running)
        except asyncio.CancelledError:
            await _outlast_cancellations(running)
            raise


async def _outlast_cancellations(running: asyncio.Future[T]) -> None:
    """Wait until the thread has ended, however often the waiting task is cancelled."""
    while not running.done():
        try:
            await asyncio.wait([running])
        except asyncio.CancelledError:
            continue
    # Nobody wants the outcome any more. Reading it keeps asyncio from logging a failure as forgotten.
    running.exception()
