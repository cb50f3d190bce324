"""Machines that die, snapshots that rot, and what is left afterwards."""

import os
import signal
from pathlib import Path

import pytest

from tests.support import system
from tests.support.server import Server, named
from tests.support.waiting import until
from vulcan.executor.backends import microvm
from vulcan.executor.backends.microvm import qemu
from vulcan.executor.node.host import open_host
from vulcan.server.settings import Settings

# The name of the host's process that runs a machine of each isolation.
MONITORS = {"gvisor": "monitor", "microvm": "qemu-system-x86_64"}


@pytest.fixture
def strong(directory, prepared_cache):
    """Return a function that makes a server with only the given backends, which this host must have."""

    def make(*isolations, **settings):
        system.require(*isolations)
        server = Server(directory, backends=",".join(isolations), disk_mb=32, max_processes=48, **settings)
        if "microvm" in isolations:
            server.adopt(prepared_cache, "cache")
        return server

    return make


def footprint(server):
    """Return what the server holds on the host, of each thing that a machine could leak."""
    return {
        "processes": len(server.process.children(recursive=True)),
        "descriptors": server.process.num_fds(),
        "cgroups": len(server.cgroups("[0-9]*")),
        "files": sorted(path.name for path in server.data.glob("vulcan-*/**/*")),
        "mounts": Path("/proc/self/mounts").read_text(),
    }


def steady_footprint(server):
    """Return the server's footprint, or None if it is changing."""
    first = footprint(server)
    return first if footprint(server) == first else None


def test_with_every_backend_auto_follows_the_specified_table(strong):
    system.require("oci")
    with strong("isolate", "jail", "gvisor", "microvm") as server:
        table = {"node": "isolate", "wasm": "isolate", "python": "microvm", "go": "microvm", "oci": "gvisor"}
        assert {runtime: server.workload(server.hold(runtime))["isolation"] for runtime in table} == table
        details = {each["name"]: each["capabilities"]["details"] for each in server.get("/v1/backends")}
        assert details["microvm"]["accelerator"] in ("kvm", "emulation")
        kernel = server.run("python", "import os; print(os.uname().release)")["stdout"]
        assert kernel == details["microvm"]["kernel"] + "\n"
        assert "gVisor" in server.run("bash", "dmesg", isolation="gvisor")["stdout"]


@pytest.mark.parametrize("isolation", MONITORS)
def test_a_machine_that_dies_loses_only_its_attempt(strong, isolation):
    with strong(isolation, pool_mb=0) as server:
        bystander = server.queue("bash", "echo up; sleep 4")
        server.until_printed(bystander, "up")
        others = named(server.process, MONITORS[isolation])
        victim = server.queue("bash", "echo up; sleep 3")
        server.until_printed(victim, "up")
        victims_monitor = next(each for each in named(server.process, MONITORS[isolation]) if each not in others)
        victims_monitor.kill()
        ended = [server.workload(each, wait=90) for each in (victim, bystander)]
        assert [(each["status"], each["attempt"]) for each in ended] == [("completed", 2), ("completed", 1)]


@pytest.mark.parametrize("isolation", MONITORS)
def test_nothing_is_left_when_the_executor_is_killed(strong, isolation):
    with strong(isolation) as server:
        server.until_printed(server.queue("bash", "echo up; sleep 60"), "up")
        server.stop(signal.SIGKILL)
        assert server.cgroups() == []
        assert list(server.data.glob("vulcan-*")) == []


@pytest.mark.parametrize(("isolation", "runs"), [("jail", 500), ("gvisor", 200), ("microvm", 100)])
def test_nothing_is_left_after_many_runs(strong, isolation, runs):
    """Set LEAK_RUNS=500 to give the slow backends as many runs as the jail."""
    runs = int(os.environ.get("LEAK_RUNS", runs))
    with strong(isolation, pool_mb=0, max_concurrency=4) as server:
        server.run("bash", "")
        until(lambda: not named(server.process, MONITORS.get(isolation, "bash")) and not server.cgroups("[0-9]*"))
        before = until(lambda: steady_footprint(server))
        codes = ("print(1)", "import os; os.fork() or os.system('sleep 99')", "open('/tmp/x', 'w'); 1 / 0")
        batch = [{"runtime": "python", "code": codes[n % len(codes)]} for n in range(runs)]
        ran = server.http.post("/v1/workloads/batch?wait=900", json={"workloads": batch}, timeout=999).json()
        assert {(each["reason"], each["attempt"]) for each in ran["workloads"]} == {(None, 1), ("exit", 1)}

        def leaks():
            return {key: value for key, value in footprint(server).items() if not value <= before[key]}

        try:
            until(lambda: not leaks(), 60)
        except AssertionError:
            pytest.fail(f"left on the host: {leaks()}; before: {before}")


def test_the_pool_counts_hits_and_misses(strong):
    def count(metric):
        lines = server.http.get("/metrics").text.splitlines()
        return next((float(line.split()[-1]) for line in lines if line.startswith(metric)), 0)

    with strong("gvisor") as server:
        warm = 'vulcan_pool_warm_machines{isolation="gvisor"}'
        until(lambda: count(warm) == 1)
        server.run("bash", "")
        until(lambda: count(warm) == 2)
        server.run("bash", "")
        assert count('vulcan_pool_requests_total{isolation="gvisor",result="miss"}') == 1
        assert count('vulcan_pool_requests_total{isolation="gvisor",result="hit"}') == 1


def test_a_damaged_or_stale_snapshot_is_rebuilt(strong):
    server = strong("microvm", pool_mb=0)
    [memory] = server.directory.glob("cache/store/microvm/*/snapshot-*.memory")
    details = memory.stat()
    with memory.open("r+b") as file:
        file.seek(20 << 20)
        file.write(b"rot")
    os.utime(memory, ns=(details.st_atime_ns, details.st_mtime_ns))
    with server:
        assert server.run("python", "print(1)")["stdout"] == "1\n"
        assert memory.stat().st_mtime_ns != details.st_mtime_ns
        # As after an upgrade: the image that is there belongs to another fingerprint.
        memory.parent.rename(memory.parent.with_name("0" * 16))
        workload = server.run("python", "print(2)")
        assert (workload["stdout"], workload["attempt"]) == ("2\n", 1)
        assert memory.exists()


def test_qemu_cannot_write_to_the_snapshot(strong):
    with strong("microvm", pool_mb=0) as server:
        server.until_printed(server.queue("bash", "echo up; sleep 60"), "up")
        [process] = named(server.process, MONITORS["microvm"])
        assert {file.mode for file in process.open_files()} == {"r"}


async def test_kvm_is_used_only_after_a_real_boot(directory, prepared_cache, monkeypatch):
    system.require("microvm")
    Server(directory).adopt(prepared_cache, "cache")
    # A device that opens and is of no use, so that the host's own is never touched.
    monkeypatch.setattr(qemu, "_KVM_DEVICE", Path("/dev/null"))
    monkeypatch.setattr(qemu, "kvm_might_work", lambda: True)
    steps = []
    async with (
        open_host(Settings(cache_dir=str(directory / "cache")), directory) as host,
        microvm.opening(host) as backend,
    ):
        await backend.set_up(steps.append)
        assert backend.capabilities.details["accelerator"] == "emulation"
    assert any("KVM does not work here" in step and "kvm" in step for step in steps)


def test_a_missing_tool_says_what_to_install(directory):
    server = Server(directory, backends="", kernel="/nonexistent", runsc="/bin/true", go="none", pool_mb=0)
    assert "apt install qemu-system-x86" in server.command("setup", "microvm").stderr
    assert "`go` extra" in server.command("setup", "go").stderr
    with server:
        causes = {entry["isolation"]: entry["cause"] for entry in server.log() if entry["msg"] == "backend unavailable"}
        assert "VULCAN_RUNSC" in causes["gvisor"]
        assert "vulcan setup microvm" in causes["microvm"]
        assert "`go` extra" in server.post("/v1/workloads", 400, "go", "")["error"]
        assert server.run("python", "")["isolation"] == "jail"
