"""An executor on hosts that differ from this one in their cgroups or their toolchains."""

import asyncio
from pathlib import Path

import pytest
from msgspec.structs import replace

from vulcan.catalog.entries import Toolchain
from vulcan.executor.attempts.runs import RunRequest
from vulcan.executor.startup import open_engine
from vulcan.machine import Command, MachineSpec
from vulcan.server import process_cgroups
from vulcan.server.settings import Settings
from vulcan_events.node import Needs
from vulcan_events.program import Program

HOARDER = "import time; data = b'x' * (200 << 20); time.sleep(60)"
FORKER = "import os, time\nfor _ in range(20): os.fork() or time.sleep(60)"


def opened(directory):
    return open_engine(Settings(cache_dir=str(directory / "cache"), backends="jail"), directory)


async def run(engine, runtime, code, **limits):
    """Return a program's result and its output."""
    printed = bytearray()
    request = RunRequest(
        tenant="acme",
        needs=Needs("jail", runtime),
        program=Program(code=code),
        limits=replace(engine.host.settings.default_limits(), **limits),
        on_output=lambda _, data: printed.extend(data),
    )
    ran = await engine.runner.run(request)
    return ran.result, printed.decode()


@pytest.mark.parametrize(("controller", "limit"), [("memory", "memory"), ("pids", "processes"), ("cpu", "cpu")])
async def test_a_watchdog_stands_in_for_just_the_controller_that_is_absent(directory, monkeypatch, controller, limit):
    own = process_cgroups.directories()
    if own.pop(controller, None) is None:
        pytest.skip("this test takes a controller away from cgroup v1; `make hosts` does so under v2")
    monkeypatch.setattr(process_cgroups, "directories", lambda: own)
    async with opened(directory) as engine:
        if engine.host.cgroups is None:
            pytest.skip("cgroup v1 needs root")
        assert engine.host.enforcement == f"cgroup v1, and a watchdog for {limit}"
        hoarder, _ = await run(engine, "python", HOARDER, mem_mb=48)
        forker, _ = await run(engine, "python", FORKER, processes=8)
    assert hoarder.reason == "oom"
    assert "processes" in forker.limits_reached


async def test_a_new_toolchain_shows_only_its_own_packages_and_leaves_running_machines_alone(directory):
    for package in ("built-in", "private"):
        (directory / "tool/node_modules" / package).mkdir(parents=True)
        (directory / "tool/node_modules" / package / "index.js").touch()
    # This is how Fedora's Node has its built-in modules: among the packages that are installed on the host.
    mounts = {
        "/opt/tool": directory / "tool",
        "/opt/tool/node_modules/built-in": directory / "tool/node_modules/built-in",
    }
    async with opened(directory) as engine:
        running = await engine.registry.backends["jail"].start(MachineSpec(cpus=1, mem_mb=64, processes=8, disk_mb=1))
        try:
            await engine.host.use_toolchains({"tool": Toolchain("1", Path("/opt/tool"), mounts=mounts)})
            _, listing = await run(engine, "bash", "find /opt/tool -name index.js")
            ended = await running.exec(Command(argv=("test", "-e", "/opt/tool")), print, 100, asyncio.Event())
        finally:
            await running.destroy()
    assert listing == "/opt/tool/node_modules/built-in/index.js\n"
    assert ended.status == 1
