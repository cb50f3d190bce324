"""DBOS and Temporal, each in a process of its own: `python -m benchmarks.peers WORK ADDRESS CLIENTS AMOUNT`.

It says when it is ready, starts at a line on stdin, and prints its figure.
"""

import asyncio
import os
import subprocess
import sys
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from datetime import timedelta
from pathlib import Path


def figure(work, address, *, processes=1, clients=1, amount):
    """The sum over processes that run at once."""
    argv = [sys.executable, "-m", __name__, work, address, str(clients), str(amount)]
    with ExitStack() as stack:
        started = []
        for _ in range(processes):
            started.append(
                stack.enter_context(subprocess.Popen(argv, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True))
            )
            assert started[-1].stdout.readline() == "ready\n"
        for each in started:
            each.stdin.close()
        return sum(float(each.stdout.read()) for each in started)


def best(work, address, settings):
    """Of several (processes, clients), by a short trial."""
    rates = {each: figure(work, address, processes=each[0], clients=each[1], amount=3) for each in settings}
    print(f"    {work} by (processes, clients): {', '.join(f'{each} {rate:.0f}/s' for each, rate in rates.items())}")
    return dict(zip(("processes", "clients"), max(rates, key=rates.get), strict=True))


@contextmanager
def temporal_server(home):
    """As it comes, in memory, which is faster than with a file."""
    from tests.support.server import free_port
    from tests.support.waiting import until

    temporal, port = Path(sys.executable).with_name("temporal"), free_port()
    options = [
        "--headless",
        "--ip=127.0.0.1",
        f"--port={port}",
        "--dynamic-config-value=frontend.enableServerVersionCheck=false",
    ]
    quiet = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "env": {"TEMPORAL_VERSION_CHECK_DISABLED": "1", "HOME": str(home)},
    }
    with subprocess.Popen([temporal, "server", "start-dev", *options], **quiet) as server:
        try:
            health = [temporal, "operator", "cluster", "health", f"--address=127.0.0.1:{port}"]
            until(lambda: subprocess.run(health, **quiet).returncode == 0, 60)
            yield f"127.0.0.1:{port}"
        finally:
            server.terminate()


def _when_told():
    print("ready", flush=True)
    sys.stdin.read()
    return time.perf_counter()


def dbos(url, clients, seconds):
    """Workflows a second, called directly, which is faster than through a queue."""
    from dbos import DBOS

    DBOS(config={"name": "peer", "system_database_url": url, "log_level": "ERROR", "executor_id": str(os.getpid())})

    @DBOS.step()
    def step():
        return 42

    @DBOS.workflow()
    def flow():
        return step()

    def client(_):
        count = 0
        while time.perf_counter() < started + seconds:
            assert flow() == 42
            count += 1
        return count

    DBOS.launch()
    flow()
    started = _when_told()
    with ThreadPoolExecutor(clients) as pool:
        return sum(pool.map(client, range(clients))) / (time.perf_counter() - started)


async def _temporal(address, measure):
    from temporalio import activity, workflow
    from temporalio.client import Client
    from temporalio.worker import UnsandboxedWorkflowRunner, Worker

    @activity.defn
    async def step():
        return 42

    async def run(self, steps):
        for _ in range(steps):
            answer = await workflow.execute_activity(step, start_to_close_timeout=timedelta(minutes=1))
        return answer

    # Temporal refuses a class that is defined in a function, and importing it at the top would slow DBOS's process.
    run.__qualname__ = "Chain.run"
    chain = workflow.defn(type("Chain", (), {"run": workflow.run(run)}))
    client, queue = await Client.connect(address), uuid.uuid4().hex

    async def execute(steps):
        assert (
            await client.execute_workflow(
                "Chain", steps, id=uuid.uuid4().hex, task_queue=queue, request_eager_start=True
            )
            == 42
        )

    async with Worker(
        client, task_queue=queue, workflows=[chain], activities=[step], workflow_runner=UnsandboxedWorkflowRunner()
    ):
        await execute(1)
        return await measure(execute, await asyncio.to_thread(_when_told))


def temporal(address, clients, seconds):
    """One-activity workflows a second."""

    async def measure(execute, started):
        async def client():
            count = 0
            while time.perf_counter() < started + seconds:
                await execute(1)
                count += 1
            return count

        return sum(await asyncio.gather(*(client() for _ in range(clients)))) / (time.perf_counter() - started)

    return asyncio.run(_temporal(address, measure))


def temporal_chain(address, _, steps):
    """Milliseconds for each activity of one workflow."""

    async def measure(execute, started):
        await execute(steps)
        return (time.perf_counter() - started) * 1000 / steps

    return asyncio.run(_temporal(address, measure))


if __name__ == "__main__":
    print(globals()[sys.argv[1]](sys.argv[2], *map(int, sys.argv[3:])), flush=True)
    # DBOS takes seconds to shut down.
    os._exit(0)
