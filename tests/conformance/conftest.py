"""One suite for every backend: each test runs on each isolation that offers its runtime."""

from contextlib import ExitStack
from dataclasses import dataclass

import pytest

from tests.support.server import Server
from vulcan.routing import SUPPORTED

ISOLATIONS = ("isolate", "jail")
# As the tests' own user with whatever cgroups it has, and as an ordinary user with none.
USERS = ("own", "ordinary")
LIMITS = {"disk_mb": 32, "max_processes": 48}


def pytest_generate_tests(metafunc):
    """A test that asks for the fixture `python`, `bash` and so on gets each place where that runtime runs."""
    for runtime in ("python", "bash", "node", "wasm"):
        if runtime in metafunc.fixturenames:
            places = [(user, each) for user in USERS for each in ISOLATIONS if runtime in SUPPORTED[each]]
            metafunc.parametrize(runtime, places, indirect=True, ids="-".join)


@dataclass
class Place:
    server: Server
    runtime: str
    isolation: str

    def __call__(self, code, **fields):
        workload = self.server.run(self.runtime, code, isolation=self.isolation, **fields)
        assert (workload["isolation"], workload["attempt"]) == (self.isolation, 1)
        return workload

    def prints(self, code, **fields):
        workload = self(code, **fields)
        assert (workload["status"], workload["exit_code"], workload["stderr"]) == ("completed", 0, ""), workload
        return workload["stdout"]

    def queue(self, code, **fields):
        return self.server.queue(self.runtime, code, isolation=self.isolation, **fields)


@pytest.fixture(scope="package")
def servers(scratch):
    started = {}
    with ExitStack() as stack:

        def server_of(user):
            if user not in started:
                options = {"ordinary_user": True, "cgroups": False} if user == "ordinary" else {}
                started[user] = stack.enter_context(Server(stack.enter_context(scratch()), **LIMITS, **options))
                assert user == "own" or started[user].process.uids().real != 0
            return started[user]

        yield server_of


def _place(runtime):
    @pytest.fixture(name=runtime)
    def fixture(request, servers):
        user, isolation = request.param
        return Place(servers(user), runtime, isolation)

    return fixture


_python, _bash, _node, _wasm = map(_place, ("python", "bash", "node", "wasm"))
