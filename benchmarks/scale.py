"""What a long history costs: reads, start-up and memory after 10,000 and after 100,000 real workloads."""

import shutil
import statistics
import time
from pathlib import Path

from benchmarks.durable import run_empty
from benchmarks.measure import caller, report
from tests.support.server import Server

SMALL, LARGE, STEP = 10_000, 100_000, 10_000
READS = {
    "Get": "/v1/workloads/{}",
    "First page": "/v1/workloads",
    "Filtered page": "/v1/workloads?status=completed&label=early=yes",
    "Stats": "/v1/stats",
}


def _grow(server, size, labels):
    have = server.get("/v1/stats")["total"]
    run_empty(server, lambda done: have + done < size, labels)
    own, nats = (each.memory_info().rss for each in (server.process, server.child("nats-server")))
    disk = sum(each.stat().st_size for each in (server.data / "jetstream").rglob("*"))
    print(
        f"    {size:,} workloads: server {own >> 20} MB, NATS {nats >> 20} MB, log {disk / size:.0f} B each on disk",
        flush=True,
    )
    return own, nats


def _read_ms(server, path):
    call, times = caller(server), []
    for _ in range(100):
        started = time.perf_counter()
        answer = call("GET", path)
        times.append((time.perf_counter() - started) * 1000)
        assert answer.get("status") == "completed" or answer["total"] >= SMALL
    return statistics.median(times)


def _start_ms(server):
    """Until it has run a workload, for which the scheduler must have caught up."""
    started = time.perf_counter()
    with server:
        assert server.run("bash", "echo 42")["stdout"] == "42\n"
        return (time.perf_counter() - started) * 1000


def measure(directory):
    large, small = (Server(Path(directory, name)) for name in ("large", "small"))
    large.directory.mkdir()
    with large:
        _grow(large, SMALL, {"early": "yes"})
        workload_id = large.get("/v1/workloads?offset=5000")["workloads"][0]["id"]
    shutil.copytree(large.directory, small.directory)
    with large:
        sizes = [_grow(large, size, None) for size in range(SMALL + STEP, LARGE + 1, STEP)]
        print(f"    NATS grows by {(sizes[-1][1] - sizes[0][1]) / (LARGE - SMALL - STEP):.0f} bytes a workload")
        report("The server's memory at 100,000 / 20,000", [sizes[-1][0] >> 20], [sizes[0][0] >> 20], "MB")
        with small:
            for title, path in READS.items():
                rounds = [[_read_ms(each, path.format(workload_id)) for each in (large, small)] for _ in range(7)]
                report(f"{title} at 100,000 / 10,000", *zip(*rounds, strict=True), "ms", target=1.5)
    rounds = [(_start_ms(large), _start_ms(small)) for _ in range(5)]
    report("Start-up at 100,000 / 10,000", *zip(*rounds, strict=True), "ms", target=1.5)
