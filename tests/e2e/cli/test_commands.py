"""The commands that call a server."""

import fcntl
import json
import os
import pty
import re
import select
import signal
import struct
import subprocess
import termios
from functools import partial

import mcp
import pytest

from tests.support.commands import Commands
from tests.support.server import VULCAN, free_port
from tests.support.waiting import until

SCRIPT_FROM_WINDOWS = b"echo up\r\nexec sleep 60\r\n"
FLOW = """name: žluť
parameters:
  n: 1:2
files: [{name: in.txt}, {name: "part-{n}"}]
jobs:
  - name: part-{n}
    command: |
      printf '%s|{n}' "$(cat in.txt)" > part-{n}
    input_files: [in.txt]
    output_files: ["part-{n}"]
"""


@pytest.fixture
def vulcan(server, directory):
    return Commands(server, directory)


def test_run_takes_a_folder_with_files_saved_in_any_way(vulcan, directory):
    files = {
        "p/main.py": "import lib.old, os\r\n"
        "print(lib.old.A, sorted(os.listdir()), open('t.csv', 'rb').read(), ascii(input()))\r\n"
        "open('out/a', 'wb').write(open('b.bin', 'rb').read() + os.environ['A'].encode())".encode("utf-8-sig"),
        "p/lib/old.py": "# coding: cp1250\nA = 'ž'".encode("cp1250"),
        "p/b.bin": b"\xff\xfe\0\0\r\n\x80",
        "p/.env": b"private",
        "table": "a,b\r\n".encode("utf-16"),
    }
    for name, content in files.items():
        (directory / name).parent.mkdir(exist_ok=True)
        (directory / name).write_bytes(content)
    printed = vulcan(
        "run", "p", "--file", "table=t.csv", "--env", "A=!", "--out", "got", stdin="é\r\n".encode("utf-16")
    )
    assert printed == "ž ['b.bin', 'lib', 'main.py', 'out', 't.csv'] b'a,b\\n' '\\xe9'\n"
    assert (directory / "got/a").read_bytes() == files["p/b.bin"] + b"!"


def test_a_table_in_a_code_page_is_refused_unless_it_is_sent_raw(vulcan, directory):
    (directory / "p").mkdir()
    (directory / "p/main.py").touch()
    (directory / "legacy.csv").write_bytes("ž".encode("cp1250"))
    vulcan("run", "p", "--file", "legacy.csv", expect=1)
    assert "legacy.csv is not UTF-8: line 1" in vulcan.stderr
    assert vulcan("run", "-", "--runtime=bash", "--raw", "--file", "legacy.csv", stdin=b"od -An -tx1 *.csv") == " 9e\n"


def test_an_empty_list_prints_nothing_on_stdout(vulcan):
    assert vulcan("ls") == ""
    assert vulcan.json("ls") == []


def test_a_detached_workload_can_be_listed_followed_and_killed(vulcan):
    code = b"import time; print('up', flush=True); time.sleep(60)"
    workload_id = vulcan("run", "-", "--detach", "--label", "a=b", stdin=code).strip()
    until(lambda: vulcan("logs", workload_id) == "up\n")
    first_row = vulcan("ls", "--label", "a=b").splitlines()[1]
    assert first_row.split()[:3] == [workload_id, "running", "python"]

    assert vulcan.json("kill", workload_id)[0]["status"] == "killed"
    assert vulcan("logs", "-f", workload_id) == "up\n"
    assert "workload.killed" in vulcan("show", workload_id)
    assert vulcan.json("stats")["by_status"] == {"killed": 1}


def test_the_list_of_nodes_names_their_backends(vulcan):
    assert "jail" in vulcan("nodes")


def test_a_refusal_is_shown_with_the_servers_message(vulcan):
    vulcan("show", "nothing", expect=1)
    assert vulcan.stderr == "Error: workload not found\n"


def test_without_a_server_a_command_says_how_to_start_one(vulcan):
    vulcan.env |= {"VULCAN_URL": "", "VULCAN_LISTEN_ADDR": f":{free_port()}"}
    vulcan("ls", expect=1)
    assert "vulcan serve" in vulcan.stderr


def test_a_sandbox_takes_files_runs_commands_and_gives_files_back(vulcan, directory):
    (directory / "a.sh").write_bytes(SCRIPT_FROM_WINDOWS)
    box = vulcan("sandbox", "create").strip()
    vulcan("sandbox", "put", box, "a.sh", "/tmp/")
    assert vulcan("sandbox", "exec", box, "sh", "-c", "cp /tmp/a.sh b; echo 'a  b'; exit 4", expect=4) == "a  b\n"
    vulcan("sandbox", "get", box, "b")
    assert (directory / "b").read_bytes() == SCRIPT_FROM_WINDOWS
    assert box in vulcan("sandbox", "ls")
    assert box in vulcan("sandbox", "url", box, 80)
    vulcan("sandbox", "rm", box)


def test_deploying_a_service_again_replaces_it(vulcan, directory):
    (directory / "a.sh").write_bytes(SCRIPT_FROM_WINDOWS)
    assert vulcan.json("service", "deploy", "s", "a.sh")["version"] == 1
    assert vulcan.json("service", "deploy", "s", "a.sh")["version"] == 2
    until(lambda: vulcan("service", "logs", "s").startswith("up\n"))
    assert "bash_source" in vulcan("service", "list")
    assert vulcan.json("service", "show", "s")["version"] == 2
    vulcan("service", "remove", "s", "--force")


def test_the_shell_is_interactive_and_its_sandbox_ends_with_it(vulcan):
    ours, theirs = pty.openpty()
    screen = bytearray()

    def resize(rows, columns):
        fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", rows, columns, 0, 0))

    def typing_shows(keys, text):
        os.write(ours, keys)
        while select.select([ours], [], [], 0.1)[0]:
            screen.extend(os.read(ours, 4096))
        return text in screen

    resize(30, 100)
    modes_before = termios.tcgetattr(theirs)
    env = {name: value for name, value in vulcan.env.items() if name not in ("LINES", "COLUMNS")}
    with subprocess.Popen([VULCAN, "sandbox", "shell"], env=env, stdin=theirs, stdout=theirs) as shell:
        until(lambda: typing_shows(b"", b"$ "))
        until(lambda: typing_shows(b"stty size\r", b"30 100"))
        resize(40, 90)
        shell.send_signal(signal.SIGWINCH)
        until(lambda: typing_shows(b"stty size\r", b"40 90"))
        os.write(ours, b"exit 7\r")
        assert shell.wait(30) == 7
    assert termios.tcgetattr(theirs) == modes_before
    assert vulcan.json("sandbox", "list") == []
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_definition_reads_the_same_however_it_was_saved(vulcan, directory, encoding):
    (directory / "flow.yaml").write_bytes(FLOW.replace("\n", "\r\n").encode(encoding))
    (directory / "in.txt").write_bytes("{n}\r\n".encode(encoding))
    assert "(žluť) is completed: 2 completed" in vulcan("workflow", "run", "flow.yaml", "--out", "got")
    assert (directory / "got/part-2").read_text() == "{n}|2"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("jobs: [", "line 1"),
        ("jobs: []\njobs: []", "line 2: jobs is given twice"),
        ("jobs: [{name: a, command: x, depends_on: [b]}]", "job 'a': depends_on: nothing is named 'b'"),
    ],
)
def test_a_bad_definition_is_refused_with_its_cause(vulcan, directory, text, cause):
    (directory / "flow.yaml").write_text(text)
    vulcan("workflow", "run", "flow.yaml", expect=1)
    assert cause in vulcan.stderr
    assert vulcan.json("workflow", "list") == []


def test_a_workflow_says_what_failed(vulcan, directory):
    (directory / "flow.json").write_text('{"jobs":\t[{"name": "a", "command": "echo why >&2; exit 3"}]}')
    assert "is failed" in vulcan("workflow", "run", "flow.json", expect=1)
    assert "a failed: the program exited with code 3\n    why" in vulcan.stderr
    assert len(vulcan.json("workflow", "list")) == 1


def test_ctrl_c_cancels_a_workflow_and_it_can_be_resumed(vulcan, directory, server):
    (directory / "flow.yaml").write_text("jobs: [{name: slow, command: sleep 7951}]")
    # A shell starts a background job, as these tests may be, with SIGINT ignored.
    restore_sigint = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [VULCAN, "workflow", "run", "flow.yaml"],
        env=vulcan.env,
        cwd=directory,
        stderr=subprocess.PIPE,
        preexec_fn=restore_sigint,
    ) as run:
        flow = int(re.match(rb"Workflow (\d+):", run.stderr.readline())[1])
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
    assert "is canceled" in vulcan("workflow", "status", flow)
    vulcan("workflow", "resume", flow, "--detach")
    until(lambda: server.sleeping(7951))
    assert "1 canceled" in vulcan("workflow", "cancel", flow)
    assert len(vulcan.json("workflow", "list")) == 1
    assert json.loads(server.operate("audit", "show", flow))["state"]["header"]["standing"]["is_canceled"]


def test_bash_completes_the_name_of_a_subcommand(vulcan):
    assert "_vulcan_completion" in vulcan("completion", "bash")
    vulcan.env |= {"_VULCAN_COMPLETE": "bash_complete", "COMP_WORDS": "vulcan sandbox sh", "COMP_CWORD": "2"}
    assert vulcan() == "plain,shell\n"


async def test_an_mcp_client_calls_every_tool_and_its_sandboxes_end_with_it(vulcan):
    called = set()

    async def call(tool, *, fails=False, **arguments):
        called.add(tool)
        answer = await mcp_client.call_tool(tool, arguments)
        assert answer.is_error == fails
        return answer.content

    async def text_of(tool, **arguments):
        [content] = await call(tool, **arguments)
        return content.text

    async with mcp.Client(mcp.StdioServerParameters(command=VULCAN, args=["mcp"], env=vulcan.env)) as mcp_client:
        code = "print(input() * 30000); open('out/a.png', 'w').write('x')"
        outcome, image = await call("run_code", code=code, stdin="y")
        assert "[10001 characters left out]" in outcome.text
        assert json.loads(outcome.text)["exit_code"] == 0
        assert image.mime_type == "image/png"

        code = "print(int(input()) + 1); input()"
        waiting = json.loads(await text_of("run_code", code=code, keep_stdin_open=True, timeout_s=100))
        assert (waiting["stdin"], waiting["exit_code"]) == ("open", None)
        ended = json.loads(await text_of("send_input", workload_id=waiting["workload_id"], text="41\n\n", wait_s=100))
        assert (ended["stdout"], ended["exit_code"]) == ("42\n", 0)

        cases = [{"input": "1", "expected": "1"}, {"input": "2", "expected": "4"}]
        judged = json.loads(await text_of("judge", code="print(input())", cases=cases))
        assert (judged["cases_passed"], judged["failed"][0]["message"]) == (1, "line 1: expected '4', got '2'")

        box = await text_of("create_sandbox")
        assert json.loads(await text_of("exec", sandbox_id=box, command="cat", stdin="ab\n"))["stdout"] == "ab\n"
        [refusal] = await call("run_code", fails=True, code="", sandbox_id=box)
        assert "run_code takes no sandbox_id. It takes code, runtime, " in refusal.text
        await call("write_file", sandbox_id=box, path="a", content="text")
        assert json.loads(await text_of("exec", sandbox_id=box, command="tr a-z A-Z <a | tee b"))["stdout"] == "TEXT"
        assert await text_of("read_file", sandbox_id=box, path="b") == "TEXT"
        assert "file 4 /workspace/b" in await text_of("list_files", sandbox_id=box)
        assert box in await text_of("port_url", sandbox_id=box, port=80)
        await call("destroy_sandbox", sandbox_id=box)
        assert "sandbox" in await text_of("exec", sandbox_id=box, command="true", fails=True)

        # This one is left for the end of the session to destroy.
        await call("create_sandbox")
        listed = await mcp_client.list_tools()
        assert {tool.input_schema["additionalProperties"] for tool in listed.tools} == {False}
        assert called == {tool.name for tool in listed.tools if tool.description}
    assert vulcan.json("sandbox", "list") == []
