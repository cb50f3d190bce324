"""A short conformance set, with the guest's own runsc, Node and Python, for each usual way of starting a server."""

import pytest

from tests.hosts import servers
from tests.support.sandboxes import Box

BACKENDS = "isolate,jail,gvisor"


@pytest.fixture(scope="module", params=["login", "user unit", "system unit"])
def server(request, guest):
    if request.param == "login":
        starting = servers.from_a_login(guest, backends=BACKENDS)
    elif request.param == "user unit":
        starting = servers.from_a_unit(guest, servers.printed_unit(guest, "--user", backends=BACKENDS), of_user=True)
    else:
        starting = servers.from_a_unit(guest, servers.printed_unit(guest, backends=BACKENDS))
    with starting as running:
        yield running


def test_the_server_has_cgroups_and_warns_only_of_its_authentication(server):
    assert server.limits() == "cgroup v2"
    assert [message for message in server.warnings() if not message.startswith("authentication is off")] == []


def test_the_releases_interpreters_run_programs(server):
    programs = {
        "python": ("import sys; print('Python', sys.version.split()[0])", "/usr/bin/python3 --version"),
        "node": ("import {version} from 'node:process'; console.log(version)", "/usr/bin/node --version"),
        "bash": ("echo $BASH_VERSION", "bash -c 'echo $BASH_VERSION'"),
    }
    for runtime, (code, on_the_host) in programs.items():
        workload = server.run(runtime, code, isolation="jail")
        assert (workload["stdout"], workload["stderr"]) == (server.guest.run(on_the_host), ""), workload


def test_gvisor_runs_a_program(server):
    """Under emulation each gVisor sandbox takes most of a minute, so this one is asked for much at once."""
    code = "dmesg | grep -o -m1 gVisor; stat --format=%n /usr/bin/env; python3 -c 'print(6 * 7)'; node -p '6 * 7'"
    workload = server.run("bash", code, isolation="gvisor", resources={"mem_mb": 512})
    assert (workload["stdout"], workload["stderr"]) == ("gVisor\n/usr/bin/env\n42\n42\n", ""), workload


def test_webassembly_runs(server):
    assert server.run("wasm", '(module (func (export "main") (result i32) i32.const 7))')["exit_code"] == 7


def test_a_program_that_runs_out_of_memory_ends_alone(server):
    code = "hoard = []\nwhile True: hoard.append(b'x' * (8 << 20))"
    assert server.run("python", code, isolation="jail", resources={"mem_mb": 64})["reason"] == "oom"
    assert server.run("bash", "echo still here", isolation="jail")["stdout"] == "still here\n"


def test_a_cgroup_limits_processes_and_cpu(server):
    forks = "import os, time\nfor _ in range(200): os.fork() or time.sleep(900)"
    assert "processes" in server.run("python", forks, isolation="jail")["limits_reached"]
    with Box.create(server.http, virtualization="jail"):
        quotas = server.guest.run("find /sys/fs/cgroup -path '*/vulcan-*/[0-9]*' -name cpu.max -exec cat {} +")
    assert quotas == "100000 100000\n"


def test_a_machine_starts_straight_in_its_cgroup_and_keeps_no_descriptor_of_it(server):
    tracing = "/sys/kernel/tracing"
    server.guest.run(f"echo 1 >{tracing}/events/cgroup/cgroup_attach_task/enable; : >{tracing}/trace")
    listing = server.run("bash", "cat /proc/self/cgroup; ls /proc/self/fd", isolation="jail")["stdout"]
    moves = server.guest.run(f"cat {tracing}/trace; echo 0 >{tracing}/events/cgroup/cgroup_attach_task/enable")
    assert listing.split() == ["0::/", "0", "1", "2", "3"]
    assert "/vulcan-" not in moves


def test_a_program_has_no_network_and_sees_no_home(server):
    code = "import os, socket; print([name for _, name in socket.if_nameindex()], os.path.exists('/home/user'))"
    assert server.run("python", code, isolation="jail")["stdout"] == "['lo'] False\n"


def test_a_sandbox_keeps_its_files(server):
    with Box.create(server.http, virtualization="jail") as box:
        box.put("/workspace/a.txt", b"42")
        assert box.prints("cat a.txt") == "42"
