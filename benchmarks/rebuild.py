"""How fast the views are rebuilt, and in how much memory, for two sizes of log."""

import asyncio
import re
import subprocess
import time
from functools import partial
from pathlib import Path

import psutil
from ulid import ULID

from tests.support.facts import ORIGIN, chunk, submitted
from tests.support.nats import Nats
from tests.support.postgres import Postgres
from tests.support.server import VULCAN, environment
from vulcan_events import workload as model
from vulcan_events.log import open_log

_AT_ONCE = 50


async def _record(url, workloads):
    """Three events and one chunk each, as a real run leaves them."""

    async def one(log):
        workload_id = str(ULID())
        known = await log.workloads.create("acme", workload_id, ORIGIN, submitted())
        known = await log.workloads.execute(
            "acme", workload_id, ORIGIN, partial(model.Workload.claim, node_id="n"), known=known
        )
        sequence = await log.output.append("acme", workload_id, chunk(0, "42\n"))
        finish = partial(
            model.finish, attempt=1, result=model.Result(exit_code=0, duration_ms=7, output_sequence=sequence)
        )
        await log.workloads.execute("acme", workload_id, ORIGIN, finish, known=known)

    async with open_log(url) as log:
        for _ in range(workloads // _AT_ONCE):
            await asyncio.gather(*(one(log) for _ in range(_AT_ONCE)))


async def _only_read(url, count):
    """The floor: the same events through the same client, with nothing done."""
    async with open_log(url) as log:
        started = time.perf_counter()
        async for _ in log.events.replay(0, count):
            pass
        return time.perf_counter() - started


def _rebuild(env):
    """Its own count of seconds, and its peak in MB. The kernel's peak would include this process's, from the fork."""
    pipes, peak = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}, 0
    with psutil.Popen([VULCAN, "projections", "rebuild"], env=env, **pipes) as process:
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        return float(re.search(r"[\d.]+", process.stdout.read())[0]), peak >> 20


def measure(directory):
    directory = Path(directory)
    nats = Nats(directory)
    # Only to fill the log sooner; a rebuild does not write to it.
    del nats.config["jetstream"]["sync_interval"]
    with Postgres(directory / "postgres") as postgres, nats:
        url, total = f"nats://127.0.0.1:{nats.port}", 0
        for workloads in (10_000, 30_000):
            asyncio.run(_record(url, workloads))
            total += workloads * 3
            floor_s = asyncio.run(_only_read(url, total))
            for name, database in (("SQLite", ""), ("Postgres", postgres.new_database())):
                env = environment(directory, nats_url=url, database_url=database, db_path=directory / f"{total}.db")
                seconds, peak_mb = _rebuild(env)
                rate = f"{total / seconds:.0f} events/s, {seconds / floor_s:.1f}x a bare read"
                print(f"Rebuild of {total} events on {name}: {rate}, {peak_mb} MB")
