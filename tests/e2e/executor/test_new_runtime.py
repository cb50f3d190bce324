"""A runtime that only the catalog knows of works throughout Vulcan. `with_perl` holds its entry."""

import re
from pathlib import Path

import pytest

from tests.support.server import Server
from vulcan import ApiError, Client

WITH_PERL = Path(__file__).with_name("with_perl")


@pytest.fixture(scope="module")
def server(scratch):
    with scratch() as path, Server(path, variables={"PYTHONPATH": str(WITH_PERL)}) as running:
        yield running


@pytest.fixture
def client(server):
    with Client(server.url) as connected:
        yield connected


@pytest.mark.parametrize("name", ["perl", "Perl5"])
def test_a_workload_asks_for_it_by_name_or_alias_and_runs_in_the_jail(server, name):
    workload = server.run(name, 'print 6 * 7, " ", scalar getpwuid($<), " @ARGV"', args=["a", "b"])
    assert workload["stdout"] == "42 sandbox a b"
    assert (workload["runtime"], workload["isolation"]) == ("perl", "jail")


def test_it_is_refused_on_an_isolation_that_cannot_run_it(server):
    refusal = server.post("/v1/workloads/run", 400, "perl", "1", isolation="microvm")
    assert "valid for perl: gvisor, jail" in refusal["error"]


def test_the_backends_that_can_run_it_say_so(server):
    backends = server.http.get("/v1/backends").json()
    assert [each["name"] for each in backends if "perl" in each["capabilities"]["supported_runtimes"]] == ["jail"]


def test_the_command_line_chooses_it_by_the_files_extension(server):
    (server.directory / "answer.pl").write_text('print 6 * 7, "\\n"')
    assert server.operate("run", "answer.pl", VULCAN_URL=server.url) == "42\n"


def test_a_sandbox_runs_code_in_it(client):
    with client.sandbox() as sandbox:
        assert sandbox.run("print 6 * 7", runtime="perl").stdout == "42"


def test_a_service_in_it_has_its_syntax_checked(client):
    with pytest.raises(ApiError, match="syntax error"):
        client.services.deploy("broken", "print (;", runtime="perl")


def test_the_doctor_runs_its_test_program(server):
    assert re.search(r"ok +jail: perl +5\.", server.command("doctor").stdout)
