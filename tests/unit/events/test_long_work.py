import asyncio
import threading
import time

import pytest

from vulcan_events.long_work import in_thread, paced


async def test_other_tasks_run_while_items_are_paced():
    ran = asyncio.Event()
    asyncio.get_running_loop().call_soon(ran.set)
    async for _ in paced(range(3)):
        time.sleep(0.006)
    assert ran.is_set()


async def test_a_tenant_with_much_long_work_leaves_threads_for_others():
    release = threading.Event()
    greedy = [asyncio.create_task(in_thread("greedy", release.wait)) for _ in range(20)]
    await asyncio.sleep(0)
    try:
        assert await in_thread("modest", lambda: 42) == 42
    finally:
        release.set()
        await asyncio.gather(*greedy)


async def test_a_cancelled_caller_waits_until_its_thread_has_ended():
    started, release = threading.Event(), threading.Event()

    def work():
        started.set()
        release.wait()

    caller = asyncio.create_task(in_thread("acme", work))
    await asyncio.to_thread(started.wait)
    for _ in range(2):
        caller.cancel()
        await asyncio.sleep(0.01)
    assert not caller.done()
    release.set()
    with pytest.raises(asyncio.CancelledError):
        await caller
