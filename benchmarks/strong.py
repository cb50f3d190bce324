"""gVisor, microVMs and Go, each against doing the same from cold."""

import asyncio
import itertools
import os
import tempfile
import time
from pathlib import Path

from msgspec.structs import replace

from benchmarks.jail import PYTHON
from benchmarks.measure import command, compare, over_http
from tests.support.server import Server
from vulcan.catalog.runtimes.python import STANDBY
from vulcan.executor.backends import microvm
from vulcan.executor.backends.microvm.qemu import Shape, Snapshot
from vulcan.executor.node.host import open_host
from vulcan.executor.node.toolchains import find_toolchains
from vulcan.machine import Command, MachineSpec
from vulcan.server.settings import Settings

GO = 'package main\nimport "fmt"\nvar Build = {}\nfunc main() {{ fmt.Println(6*7 + Build - {}) }}'


def gvisor(directory):
    python = asyncio.run(find_toolchains(Settings()))["python"].found_at
    runsc = ["runsc", "--network=none", *(["--rootless"] if os.getuid() else [])]
    peer = command([*runsc, "do", python, "-I", "-c", PYTHON], cwd="/")
    with Server(directory, backends="gvisor") as server:
        ours = over_http(server, "python", PYTHON)
        compare("Python on gvisor, one a second / cold runsc do", ours, peer, runs=5, pause_s=1)
        compare("Python on gvisor, back to back / cold runsc do", ours, peer, rounds=4, runs=20, peer_runs=5)


def microvms(directory):
    settings = Settings(cache_dir=f"{directory}/cache")
    spec = MachineSpec.within(settings.default_limits())

    async def boot(in_memory):
        """The same QEMU, kernel and disk, from power-on to the program's end."""
        async with open_host(settings, Path(directory)) as host, microvm.opening(host) as backend:
            printed, started = [], time.perf_counter()
            cold = Snapshot(Path(in_memory), Shape.fitting(spec), backend.snapshots.accelerator())
            async with backend.qemu.booted(cold) as (machine, _):
                await machine.prepare(replace(spec, standby=STANDBY))
                await machine.write_file("/workspace/main.py", PYTHON.encode())
                hello = Command(argv=("main.py",), standby=True)
                await machine.exec(hello, lambda _, data: printed.append(data), 99, asyncio.Event())
                return b"".join(printed).decode(), time.perf_counter() - started

    def peer():
        # A guest's memory in a file on disk would slow the boot down.
        with tempfile.TemporaryDirectory(dir="/dev/shm") as in_memory:
            return asyncio.run(boot(in_memory))

    Server(directory).operate("setup", "microvm")
    for title, pool, pause_s in (("empty pool", {"pool_mb": 0}, 0.1), ("from the pool, one a second", {}, 1)):
        with Server(directory, backends="microvm", **pool) as server:
            ours = over_http(server, "python", PYTHON)
            title = f"Python on microvm, {title} / cold boot"
            compare(title, ours, peer, rounds=6, runs=6, peer_runs=1, pause_s=pause_s)


def go(directory):
    binary = asyncio.run(find_toolchains(Settings()))["go"].found_at
    source, numbers = Path(directory, "main.go"), itertools.count(1)
    source.touch()
    env = {"GOCACHE": f"{directory}/go-cache", "GOPATH": f"{directory}/go", "GOTOOLCHAIN": "local"}

    def bare(code):
        def run():
            if source.read_text() != (text := code()):
                source.write_text(text)
            return command([binary, "run", source.name], cwd=directory, env=env)()

        return run

    Server(directory).operate("setup", "go")
    programs = {"the same source": lambda: GO.format(0, 0), "new source": lambda: GO.format(*[next(numbers)] * 2)}
    with Server(directory) as server:
        for title, code in programs.items():
            compare(f"Go on the jail, {title} / warm go run", over_http(server, "go", code), bare(code), runs=5)
