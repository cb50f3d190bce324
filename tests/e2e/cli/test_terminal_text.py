"""What the commands print about a program cannot steer the terminal, and the program's own output stays exact."""

import json
import re

import mcp
import pytest

from tests.support.commands import Commands
from tests.support.server import VULCAN
from tests.support.waiting import until
from tests.support.workers import Worker

# This sets the window's title, turns the text red, clears the screen by a C1 control, and reverses what follows.
STEERING = "\x1b]0;title\x07\x1b[31m\x9b2J\u202e"
SHOWN = r"\x1b]0;title\x07\x1b[31m\x9b2J\u202e"
# Labels and the names of jobs refuse the C0 controls.
LABEL = "\x9b2J\u202e"
LABEL_SHOWN = r"\x9b2J\u202e"


@pytest.fixture
def vulcan(server, directory):
    return Commands(server, directory)


def harmless(text):
    """Check that nothing in the text could steer a terminal, and return the text."""
    assert re.findall("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]", text) == [], ascii(text)
    return text


def test_a_workloads_output_is_exact_and_all_else_is_escaped(vulcan, directory):
    (directory / "a.py").write_text(
        f"import os, sys; text = {STEERING!a} + os.urandom(4).hex()\n"
        "print(text); print(text, file=sys.stderr); open('out/' + text, 'w')"
    )
    printed = vulcan("run", "a.py", "--label", f"a={LABEL}", "--out", "got")
    assert printed.startswith(STEERING)
    assert vulcan.stderr == printed
    assert [f"{path.name}\n" for path in (directory / "got").iterdir()] == [printed]
    [listed] = json.loads(harmless(vulcan("ls", "--json")))
    assert listed["labels"] == {"a": LABEL}
    assert vulcan("logs", listed["id"]) == printed
    assert json.loads(harmless(vulcan("show", listed["id"], "--json")))["stdout"] == printed
    assert f"a={LABEL_SHOWN}" in harmless(vulcan("ls"))
    assert SHOWN in harmless(vulcan("show", listed["id"]))
    diff = harmless(vulcan("rerun", listed["id"], "--diff", expect=1))
    for part in ("stdout", "stderr", "artifact"):
        assert f"\n+{part}: {SHOWN}" in diff


def test_a_workers_error_is_escaped(vulcan, server):
    http = server.client(headers={"X-Tenant-ID": vulcan.env["VULCAN_TENANT"]})
    job_id = http.post("/v1/workloads/async", json={"runtime": "bash", "code": "true", "queue": "remote"}).json()["id"]
    worker = Worker(http)
    worker.take(job_id)
    worker.complete(job_id, code=1, error={"message": STEERING}).raise_for_status()
    assert SHOWN in harmless(vulcan("show", job_id))


def test_a_services_lines_are_exact_and_the_servers_refusal_is_escaped(vulcan, directory):
    (directory / "bad.sh").write_text(f"echo ({STEERING}")
    vulcan("service", "deploy", "s", "bad.sh", expect=1)
    assert "syntax error" in harmless(vulcan.stderr)
    (directory / "good.py").write_text(f"print({STEERING!a})")
    vulcan("service", "deploy", "s", "good.py")
    assert until(lambda: vulcan("service", "logs", "s")) == f"{STEERING}\n"
    vulcan("service", "remove", "s", "--force")


def test_a_sandboxs_output_is_exact_and_its_errors_are_escaped(vulcan):
    box = vulcan("sandbox", "create").strip()
    try:
        assert vulcan("sandbox", "exec", box, "printf", "%s", STEERING) == STEERING
        vulcan("sandbox", "get", box, STEERING, expect=1)
        assert "title" in harmless(vulcan.stderr)
    finally:
        vulcan("sandbox", "remove", box)


def test_a_workflows_names_and_last_lines_are_escaped_and_its_files_stay_in_out(vulcan, directory):
    writes = {"name": "writes", "command": "echo text > made", "output_files": ["../../escaped"]}
    fails = {"name": f"fails{LABEL}", "runtime": "python", "code": f"exit({STEERING!a})"}
    definition = {"name": f"flow{LABEL}", "files": [{"name": "../../escaped", "path": "made"}], "jobs": [writes, fails]}
    (directory / "flow.json").write_text(json.dumps(definition))
    assert LABEL_SHOWN in harmless(vulcan("workflow", "run", "flow.json", "--out", "a/b/out", expect=1))
    assert SHOWN in harmless(vulcan.stderr)
    assert list(directory.rglob("escaped")) == [directory / "a/b/out/escaped"]
    [listed] = json.loads(harmless(vulcan("workflow", "list", "--json")))
    assert f"fails{LABEL_SHOWN}" in harmless(vulcan("workflow", "status", listed["id"]))


def test_the_names_in_a_folder_of_code_are_escaped(vulcan, directory):
    (directory / "code").mkdir()
    (directory / f"code/link{STEERING}").symlink_to("absent")
    for name in ("a", "b"):
        (directory / f"code/{name}{STEERING}.py").touch()
    vulcan("run", "code", expect=2)
    assert harmless(vulcan.stderr).count(SHOWN) == 3


async def test_an_mcp_client_gets_exact_output_and_escaped_names(vulcan):
    async def call(tool, **arguments):
        answer = await mcp_client.call_tool(tool, arguments)
        return harmless(answer.content[0].text)

    async with mcp.Client(mcp.StdioServerParameters(command=VULCAN, args=["mcp"], env=vulcan.env)) as mcp_client:
        assert json.loads(await call("run_code", code=f"print({STEERING!a})"))["stdout"] == f"{STEERING}\n"
        box = await call("create_sandbox")
        await call("write_file", sandbox_id=box, path=f"{STEERING}\nfile 9 forged", content="")
        assert rf"file 0 /workspace/{SHOWN}\nfile 9 forged" in (await call("list_files", sandbox_id=box)).split("\n")
        assert "title" in await call("read_file", sandbox_id=box, path=STEERING)
