"""The warm parent, when those who ask it for a machine give up."""

import asyncio
import signal

import psutil
import pytest

from vulcan.executor.backends.cell import CellSpec
from vulcan.executor.backends.zygote import Zygote
from vulcan.executor.node.host import open_host
from vulcan.server.settings import Settings

CELL = CellSpec(cpus=1, mem_mb=128, tasks=32, disk_mb=32)


@pytest.fixture
async def zygote(directory):
    async with open_host(Settings(cache_dir=str(directory / "cache")), directory) as host:
        made = Zygote(host)
        try:
            yield made
        finally:
            await made.stop()


async def start_machine(zygote):
    async with zygote.starting(CELL) as machine:
        await machine.greet()
        return machine


async def start_and_destroy_machine(zygote):
    machine = await start_machine(zygote)
    await machine.destroy()


def processes_of(zygote):
    """Return the processes below bubblewrap: the warm parent, and those of its cells."""
    return psutil.Process(zygote._parent.confined.process.pid).children(recursive=True)


async def test_a_start_that_is_cancelled_holds_up_nothing_and_its_cell_goes_to_nobody(zygote):
    await start_and_destroy_machine(zygote)
    parents = processes_of(zygote)
    for each in parents:
        each.send_signal(signal.SIGSTOP)
    given_up = asyncio.create_task(start_machine(zygote))
    while not zygote._turn.locked():
        await asyncio.sleep(0)
    given_up.cancel()
    await asyncio.wait([given_up])

    # The parent answers only now, so the cancellation cannot have waited for that.
    for each in parents:
        each.send_signal(signal.SIGCONT)
    await start_and_destroy_machine(zygote)
    async with asyncio.timeout(20):
        while len(processes_of(zygote)) > len(parents):
            await asyncio.sleep(0.01)
    assert given_up.cancelled()
