"""One suite for every backend: each test runs on each isolation that offers its runtime."""

from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.support import system
from tests.support.sandboxes import Box
from tests.support.server import Server
from vulcan.catalog.routing import RUNTIMES
from vulcan.server.settings import SUPPORTED

# As the tests' own user with whatever cgroups it has, and as an ordinary user with none.
USERS = ("own", "ordinary")
SETTINGS = {"disk_mb": 32, "max_processes": 48, "backends": ""}
# The shape of the prepared microVM.
SETTINGS |= {"sandbox_mem_mb": 256, "sandbox_disk_mb": 32, "max_live_sandboxes": 8}
AMPLE_LIMITS_S = {"isolate": 3, "jail": 3, "gvisor": 5, "microvm": 12}


def pytest_generate_tests(metafunc):
    """A test that asks for the fixture `python`, `bash` and so on gets each place where that runtime runs.

    The stronger backends are slow here, and the host's user matters to them only at their walls. So they run
    as the ordinary user only in the tests marked `walls`.
    """
    walls = metafunc.definition.get_closest_marker("walls")
    for runtime in set(RUNTIMES) & set(metafunc.fixturenames):
        places = [
            (user, isolation)
            for user in USERS
            for isolation, runtimes in sorted(SUPPORTED.items())
            if runtime in runtimes and (walls or user == "own" or isolation in ("isolate", "jail"))
        ]
        metafunc.parametrize(runtime, places, indirect=True, ids="-".join)


@dataclass
class Place:
    server: Server
    runtime: str
    isolation: str

    @property
    def ample_limit_s(self):
        """A time limit that a program's start cannot use up, even on a busy machine."""
        return AMPLE_LIMITS_S[self.isolation]

    def __call__(self, code, **fields):
        workload = self.server.run(self.runtime, code, isolation=self.isolation, **fields)
        assert (workload["isolation"], workload["attempt"]) == (self.isolation, 1), workload
        return workload

    def prints(self, code, **fields):
        workload = self(code, **fields)
        assert (workload["status"], workload["exit_code"], workload["stderr"]) == ("completed", 0, ""), workload[
            "error"
        ]
        return workload["stdout"]

    def queue(self, code, **fields):
        return self.server.queue(self.runtime, code, isolation=self.isolation, **fields)

    def sandbox(self, **fields):
        return Box.create(self.server.http, virtualization=self.isolation, **fields)


@pytest.fixture(scope="package")
def servers(scratch, prepared_cache):
    started = {}
    with ExitStack() as stack:

        def server_of(user):
            if user not in started:
                directory = stack.enter_context(scratch())
                options = {"ordinary_user": True, "cgroups": False} if user == "ordinary" else {}
                server = Server(directory, **SETTINGS, **options)
                server.adopt(prepared_cache, "cache")
                started[user] = stack.enter_context(server)
                assert user == "own" or server.process.uids().real != 0
            return started[user]

        yield server_of


def _place(runtime):
    @pytest.fixture(name=runtime)
    def fixture(request, servers):
        user, isolation = request.param
        system.require(isolation, runtime)
        return Place(servers(user), runtime, isolation)

    return fixture


_python, _bash, _node, _wasm, _go, _oci = map(_place, ("python", "bash", "node", "wasm", "go", "oci"))
