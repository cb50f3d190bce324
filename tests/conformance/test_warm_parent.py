"""The warm parent, when those who ask it for a machine give up."""

import asyncio
import signal

import psutil
import pytest

from vulcan.executor.backends.cell import CellSpec
from vulcan.executor.backends.warm_parent import WarmParent
from vulcan.executor.node.host import open_host
from vulcan.server.settings import Settings

CELL = CellSpec(cpus=1, mem_mb=128, tasks=32, disk_mb=32)


@pytest.fixture
async def parent(directory):
    async with open_host(Settings(cache_dir=str(directory / "cache")), directory) as host:
        made = WarmParent(host)
        try:
            yield made
        finally:
            await made.stop()


async def start_machine(parent):
    async with parent.starting(CELL) as machine:
        await machine.greet()
        return machine


async def start_and_destroy_machine(parent):
    machine = await start_machine(parent)
    await machine.destroy()


def processes_of(parent):
    """Return the processes below bubblewrap: the warm parent, and those of its cells."""
    return psutil.Process(parent._parent.confined.process.pid).children(recursive=True)


async def test_a_start_that_is_cancelled_holds_up_nothing_and_its_cell_goes_to_nobody(parent):
    await start_and_destroy_machine(parent)
    parents = processes_of(parent)
    for each in parents:
        each.send_signal(signal.SIGSTOP)
    given_up = asyncio.create_task(start_machine(parent))
    while not parent._turn.locked():
        await asyncio.sleep(0)
    given_up.cancel()
    await asyncio.wait([given_up])

    # The parent answers only now, so the cancellation cannot have waited for that.
    for each in parents:
        each.send_signal(signal.SIGCONT)
    await start_and_destroy_machine(parent)
    async with asyncio.timeout(20):
        while len(processes_of(parent)) > len(parents):
            await asyncio.sleep(0.01)
    assert given_up.cancelled()
