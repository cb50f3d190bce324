"""The jail against a bare cold bubblewrap, and what an idle server takes."""

import asyncio
import time

from benchmarks.measure import command, compare, over_http
from tests.support.server import Server
from vulcan.executor.backends import bubblewrap
from vulcan.executor.toolchains import find_toolchains
from vulcan.settings import Settings

PYTHON, NODE = "print(6*7)", "console.log(6*7)"


def cold(runtime, *arguments):
    bwrap = asyncio.run(bubblewrap.find(Settings())).path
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
        compare(
            "Python on the jail / cold bwrap python3",
            over_http(server, "python", PYTHON, isolation="jail"),
            bare_python(),
        )
        compare(
            "Node on isolate, 10 a second / cold bwrap node",
            over_http(server, "node", NODE),
            cold("node", "-e", NODE),
            runs=8,
            pause_s=0.1,
        )


def memory(directory):
    def report(when):
        time.sleep(3)
        usage = [each.memory_full_info() for each in (server.process, *server.process.children(recursive=True))]
        pss, rss = (sum(getattr(each, kind) for each in usage) >> 20 for kind in ("pss", "rss"))
        print(f"Idle {when}: {pss} MB proportional, {rss} MB resident, in {len(usage)} processes")

    with Server(directory, backends="") as server:
        report("after start")
        for _ in range(50):
            for runtime, code in (("python", PYTHON), ("node", NODE), ("wasm", '(module (func (export "_start")))')):
                assert server.run(runtime, code)["status"] == "completed"
        report("after 150 workloads, with full pools")
