"""One suite for every backend: each test runs on each isolation that offers its runtime."""

from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.support import system
from tests.support.sandboxes import Box
from tests.support.server import Server
from vulcan import catalog

# The pool then holds only jails. It would otherwise start a gVisor or a microVM for each test's limits, to no use.
_ONLY_JAILS_ARE_WARM = {"pool_mb": 50}
# One server runs as the tests' own user with whatever cgroups it has, and one as an ordinary user with none. The third
# is like the first, but has a later runsc than Debian 12's.
SERVERS = {
    "own": _ONLY_JAILS_ARE_WARM,
    "ordinary": {"ordinary_user": True, "cgroups": False},
    "debian13": {"runsc": system.DEBIAN_13_RUNSC, "backends": "jail,gvisor", **_ONLY_JAILS_ARE_WARM},
}
SETTINGS = {
    "backends": "",
    # Two emulated microVMs beside the other tests can take more than the usual 30 s. A test of time sets its own limit.
    "default_timeout_s": 100,
    "disk_mb": 32,
    "max_processes": 48,
    "max_live_sandboxes": 8,
    # With these, a sandbox has the shape of the prepared microVM.
    "sandbox_mem_mb": 256,
    "sandbox_disk_mb": 32,
}
FAST_ISOLATIONS = ("isolate", "jail")
AMPLE_LIMITS_S = {"isolate": 3, "jail": 3, "gvisor": 5, "microvm": 12}


def pytest_generate_tests(metafunc):
    """Give a test that asks for the fixture `python`, `bash` and so on each place where that runtime runs."""
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    for runtime in catalog.workload_runtimes():
        if runtime not in metafunc.fixturenames:
            continue
        places = [
            (name, isolation)
            for name in SERVERS
            for isolation in sorted(catalog.isolations_for(runtime))
            if _is_tested(name, isolation, marks)
        ]
        metafunc.parametrize(runtime, places, indirect=True, ids="-".join)


def _is_tested(server_name, isolation, marks):
    if "hosts_system" in marks and isolation == "microvm":
        return False
    if "one_server" in marks:
        return server_name == "own"
    if server_name == "debian13":
        return isolation == "gvisor"
    # The stronger backends are slow here, and the host's user matters to them only at their walls.
    return server_name == "own" or isolation in FAST_ISOLATIONS or "walls" in marks


@dataclass
class Place:
    """One runtime on one isolation of a server. Calling it runs a program there, and returns the finished workload."""

    server: Server
    runtime: str
    isolation: str

    @property
    def ample_limit_s(self):
        """Return a time limit that a program's start cannot use up, even on a busy machine."""
        return AMPLE_LIMITS_S[self.isolation]

    def __call__(self, code, **fields):
        workload = self.server.run(self.runtime, code, isolation=self.isolation, **fields)
        assert (workload["isolation"], workload["attempt"]) == (self.isolation, 1), workload
        return workload

    def prints(self, code, **fields):
        """Run a program that must succeed without a word on stderr, and return its stdout."""
        workload = self(code, **fields)
        outcome = (workload["status"], workload["exit_code"], workload["stderr"])
        assert outcome == ("completed", 0, ""), workload["error"]
        return workload["stdout"]

    def queue(self, code, **fields):
        return self.server.queue(self.runtime, code, isolation=self.isolation, **fields)

    def sandbox(self, **fields):
        return Box.create(self.server.http, virtualization=self.isolation, **fields)


@pytest.fixture(scope="package")
def servers(scratch, prepared_cache):
    """Yield a function that returns one of the SERVERS, and starts it on first use."""
    started = {}
    with ExitStack() as stack:

        def server_of(name):
            if name not in started:
                directory = stack.enter_context(scratch())
                server = Server(directory, **SETTINGS | SERVERS[name])
                server.adopt(prepared_cache, "cache")
                started[name] = stack.enter_context(server)
                if name == "ordinary":
                    assert server.process.uids().real != 0
            return started[name]

        yield server_of


def _place_fixture(runtime):
    @pytest.fixture(name=runtime)
    def fixture(request, servers):
        name, isolation = request.param
        system.require(name, isolation, runtime)
        return Place(servers(name), runtime, isolation)

    return fixture


_python = _place_fixture("python")
_bash = _place_fixture("bash")
_node = _place_fixture("node")
_wasm = _place_fixture("wasm")
_go = _place_fixture("go")
_oci = _place_fixture("oci")
_c = _place_fixture("c")
_cpp = _place_fixture("cpp")
_java = _place_fixture("java")
_rust = _place_fixture("rust")
_typescript = _place_fixture("typescript")
