"""The jail against a bare cold bubblewrap, and what an idle server takes."""

import asyncio
import itertools
import json
import os
import re
import statistics
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from pathlib import Path

from benchmarks.measure import (
    ANSWER,
    caller,
    command,
    compare,
    machine_cpu_seconds,
    milliseconds,
    over_http,
    per_second,
    report,
    report_cpu,
    request,
    with_cpu,
)
from tests.support.server import Server
from vulcan.executor.node import bubblewrap
from vulcan.executor.node.toolchains import find_toolchains
from vulcan.server import binaries
from vulcan.server.settings import Settings

PYTHON, NODE = "print(6*7)", "console.log(6*7)"


def cold(runtime, *arguments):
    bwrap = asyncio.run(binaries.first(bubblewrap.find(Settings()))).path
    walls = ["--unshare-all", "--ro-bind", "/", "/", "--proc", "/proc", "--dev", "/dev", "--tmpfs", "/tmp"]
    return command([bwrap, *walls, asyncio.run(find_toolchains(Settings()))[runtime].found_at, *arguments])


def bare_python():
    return cold("python", "-I", "-c", PYTHON)


def proportional_mb(server):
    return (
        sum(each.memory_full_info().pss for each in (server.process, *server.process.children(recursive=True))) / 2**20
    )


def latency(directory):
    with Server(directory) as server:
        ours = over_http(server, "python", PYTHON)
        rounds = compare("Python, back to back / cold bwrap", ours, bare_python(), runs=100, peer_runs=30, target=0.5)
        tails = [statistics.quantiles(each, n=100, method="inclusive")[-1] for each in rounds]
        report("Python, p99 / p50", tails, list(map(statistics.median, rounds)), "ms", target=3)
        compare("Python, 20 a second / cold bwrap", ours, bare_python(), runs=20, pause_s=0.035)
        node = over_http(server, "node", NODE), cold("node", "-e", NODE)
        compare("Node, 8 a second / cold bwrap", *node, runs=12, pause_s=0.1, target=0.35)


def hello_worlds_per_second(server, connections, seconds):
    sent = request("POST /v1/workloads/run", json.dumps({"runtime": "python", "code": PYTHON}))
    return per_second(server, sent, connections, seconds, b'"stdout":"42\\n"')


def sustained(directory):
    def peer_client(deadline):
        count = 0
        while time.perf_counter() < deadline:
            count += bool(milliseconds(peer))
        return count

    peer, cores, rounds = bare_python(), os.cpu_count(), []
    with Server(directory) as server, ThreadPoolExecutor(cores) as pool:
        for _ in range(3):
            rate, cpu = with_cpu(server, lambda: hello_worlds_per_second(server, 4 * cores, 30))
            time.sleep(1)
            rounds.append((rate, cpu, sum(pool.map(peer_client, [time.perf_counter() + 10] * cores)) / 10))
    ours, spent, theirs = zip(*rounds, strict=True)
    report("Python, sustained / cold bwrap on all cores", ours, theirs, "runs/s", target=2.5)
    report_cpu(spent)


def floor(_):
    count, before = 500, machine_cpu_seconds()
    assert command([sys.executable, "-S", Path(__file__).with_name("floor.py"), str(count)])() == ANSWER * count
    # The kernel takes network namespaces apart afterwards.
    time.sleep(1)
    print(f"CPU for bare namespaces around a forked Python: {(machine_cpu_seconds() - before) * 1000 / count:.1f} ms")


def timeline(directory):
    """From the times that the log records."""
    steps = (
        "HTTP, checks",
        "`submitted` fsync, scheduler, offer",
        "`started` fsync, program to its first line",
        "its exit, output fsync",
        "`completed` fsync, views, answer",
    )
    with Server(directory) as server:
        call, runs = caller(server), []
        for _ in range(200):
            time.sleep(0.04)
            sent = time.time()
            done = call("POST", "/v1/workloads/run", runtime="python", code=PYTHON)
            answered, [line] = time.time(), call("GET", f"/v1/workloads/{done['id']}/logs/history")["lines"]
            logged = (done["created_at"], done["started_at"], line["created_at"], done["finished_at"])
            times = [sent, *(datetime.fromisoformat(each).timestamp() for each in logged), answered]
            runs.append([(b - a) * 1000 for a, b in itertools.pairwise(times)])
    for step, times in zip(steps, zip(*runs, strict=True), strict=True):
        print(f"{statistics.median(times):5.1f} ms  {step}")


def lines(directory):
    count, rates = 200_000, []
    with Server(directory) as server:
        for _ in range(5):
            started, workload_id = time.perf_counter(), server.queue("python", f"for n in range({count}): print(n)")
            with server.http.stream("GET", f"/v1/workloads/{workload_id}/logs?from=0") as answer:
                content = answer.read()
            rates.append(count / (time.perf_counter() - started))
            assert re.findall(rb"^data: (\d+)$", content, re.MULTILINE) == [b"%d" % n for n in range(count)]
    report("Lines to an SSE reader / 100,000 a second", rates, [100_000] * len(rates), "lines/s", target=1)


def memory(directory):
    def show(when):
        time.sleep(3)
        usage = [each.memory_full_info() for each in (server.process, *server.process.children(recursive=True))]
        pss, rss = (sum(getattr(each, kind) for each in usage) >> 20 for kind in ("pss", "rss"))
        print(f"Idle {when}: {pss} MB proportional, {rss} MB resident, in {len(usage)} processes")

    with Server(directory, backends="") as server:
        show("after start")
        for _ in range(50):
            for runtime, code in (("python", PYTHON), ("node", NODE), ("wasm", '(module (func (export "_start")))')):
                assert server.run(runtime, code)["status"] == "completed"
        show("after 150 workloads, with full pools")
