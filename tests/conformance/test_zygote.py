"""The warm parent, when those who ask it for a machine give up."""

import asyncio
import signal

import psutil

from vulcan.executor.backends.zygote import CellSpec, Zygote
from vulcan.executor.node.host import open_host
from vulcan.server.settings import Settings

CELL = CellSpec(cpus=1, mem_mb=128, tasks=32, disk_mb=32)


async def test_a_start_that_is_cancelled_holds_up_nothing_and_its_cell_goes_to_nobody(directory):
    async def started():
        async with zygote.starting(CELL) as machine:
            await machine.greet()
            return machine

    async with open_host(Settings(cache_dir=str(directory / "cache")), directory) as host:
        zygote = Zygote(host)
        try:
            await (await started()).destroy()
            parents = psutil.Process(zygote._running[0].process.pid).children(recursive=True)
            for each in parents:
                each.send_signal(signal.SIGSTOP)
            given_up = asyncio.create_task(started())
            while not zygote._turn.locked():
                await asyncio.sleep(0)
            given_up.cancel()
            await asyncio.wait([given_up])
            # The parent answers only now, so the cancellation cannot have waited for that.
            for each in parents:
                each.send_signal(signal.SIGCONT)
            machine = await started()
            await machine.destroy()
            async with asyncio.timeout(20):
                while len(psutil.Process(zygote._running[0].process.pid).children(recursive=True)) > len(parents):
                    await asyncio.sleep(0.01)
            assert given_up.cancelled()
        finally:
            await zygote.stop()
