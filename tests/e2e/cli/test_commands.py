"""The commands that call a server."""

import fcntl
import json
import os
import pty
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
    (directory / "legacy.csv").write_bytes("ž".encode("cp1250"))
    vulcan("run", "p", "--file", "legacy.csv", expect=1)
    assert "legacy.csv is not UTF-8: line 1" in vulcan.stderr
    assert vulcan("run", "-", "--runtime=bash", "--raw", "--file", "legacy.csv", stdin=b"od -An -tx1 *.csv") == " 9e\n"


def test_listing_showing_following_and_killing(vulcan):
    assert (vulcan("ls"), vulcan.json("ls")) == ("", [])
    queued = vulcan(
        "run", "-", "--detach", "--label", "a=b", stdin=b"import time; print('up', flush=True); time.sleep(60)"
    ).strip()
    until(lambda: vulcan("logs", queued) == "up\n")
    assert vulcan("ls", "--label", "a=b").splitlines()[1].split()[:3] == [queued, "running", "python"]
    assert (vulcan.json("kill", queued)[0]["status"], vulcan("logs", "-f", queued)) == ("killed", "up\n")
    assert "workload.killed" in vulcan("show", queued)
    assert (vulcan.json("stats")["by_status"], "jail" in vulcan("nodes")) == ({"killed": 1}, True)
    vulcan("show", "nothing", expect=1)
    assert vulcan.stderr == "Error: workload not found\n"
    vulcan.env |= {"VULCAN_URL": "", "VULCAN_LISTEN_ADDR": f":{free_port()}"}
    vulcan("ls", expect=1)
    assert "vulcan serve" in vulcan.stderr


def test_sandboxes_and_services(vulcan, directory):
    (directory / "a.sh").write_bytes(b"echo up\r\nexec sleep 60\r\n")
    box = vulcan("sandbox", "create").strip()
    vulcan("sandbox", "put", box, "a.sh", "/tmp/")
    assert vulcan("sandbox", "exec", box, "sh", "-c", "cp /tmp/a.sh b; echo 'a  b'; exit 4", expect=4) == "a  b\n"
    vulcan("sandbox", "get", box, "b")
    assert (directory / "b").read_bytes() == (directory / "a.sh").read_bytes()
    assert (box in vulcan("sandbox", "ls"), box in vulcan("sandbox", "url", box, 80)) == (True, True)
    vulcan("sandbox", "rm", box)
    assert [vulcan.json("service", "deploy", "s", "a.sh")["version"] for _ in range(2)] == [1, 2]
    until(lambda: vulcan("service", "logs", "s").startswith("up\n"))
    assert ("bash_source" in vulcan("service", "list"), vulcan.json("service", "show", "s")["version"]) == (True, 2)
    vulcan("service", "remove", "s", "--force")


def test_the_shell_is_interactive_and_its_sandbox_ends_with_it(vulcan):
    ours, theirs = pty.openpty()
    resize = lambda *size: fcntl.ioctl(ours, termios.TIOCSWINSZ, struct.pack("4H", *size, 0, 0))  # noqa: E731
    resize(30, 100)
    before, seen = termios.tcgetattr(theirs), bytearray()
    env = {name: value for name, value in vulcan.env.items() if name not in ("LINES", "COLUMNS")}

    def shows(typed, text):
        os.write(ours, typed)
        while select.select([ours], [], [], 0.1)[0]:
            seen.extend(os.read(ours, 4096))
        return text in seen

    with subprocess.Popen([VULCAN, "sandbox", "shell"], env=env, stdin=theirs, stdout=theirs) as shell:
        until(partial(shows, b"", b"$ "))
        until(partial(shows, b"stty size\r", b"30 100"))
        resize(40, 90)
        shell.send_signal(signal.SIGWINCH)
        until(partial(shows, b"stty size\r", b"40 90"))
        os.write(ours, b"exit 7\r")
        assert shell.wait(30) == 7
    assert (termios.tcgetattr(theirs), vulcan.json("sandbox", "list")) == (before, [])
    os.close(ours), os.close(theirs)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_definition_reads_the_same_however_it_was_saved(vulcan, directory, encoding):
    (directory / "flow.yaml").write_bytes(FLOW.replace("\n", "\r\n").encode(encoding))
    (directory / "in.txt").write_bytes("{n}\r\n".encode(encoding))
    assert "(žluť) is completed: 2 completed" in vulcan("workflow", "run", "flow.yaml", "--out", "got")
    assert (directory / "got/part-2").read_text() == "{n}|2"


def test_a_workflow_says_what_failed_and_ctrl_c_cancels_it(vulcan, directory, server):
    for text, cause in [
        ("jobs: [", "line 1"),
        ("jobs: []\njobs: []", "line 2: jobs is given twice"),
        ("jobs: [{name: a, command: x, depends_on: [b]}]", "job 'a': depends_on: nothing is named 'b'"),
    ]:
        (directory / "flow.yaml").write_text(text)
        vulcan("workflow", "run", "flow.yaml", expect=1)
        assert cause in vulcan.stderr
    (directory / "flow.json").write_text('{"jobs":\t[{"name": "a", "command": "echo why >&2; exit 3"}]}')
    assert "is failed" in vulcan("workflow", "run", "flow.json", expect=1)
    assert "a failed: the program exited with code 3\n    why" in vulcan.stderr
    (directory / "flow.yaml").write_text("jobs: [{name: slow, command: sleep 7951}]")
    heeding = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        [VULCAN, "workflow", "run", "flow.yaml"],
        env=vulcan.env,
        cwd=directory,
        stderr=subprocess.PIPE,
        preexec_fn=heeding,
    ) as run:
        flow = int(run.stderr.readline().split()[1].rstrip(b":"))
        run.send_signal(signal.SIGINT)
        assert run.wait(30) == 130
    assert "is canceled" in vulcan("workflow", "status", flow)
    vulcan("workflow", "resume", flow, "--detach")
    until(lambda: server.sleeping(7951))
    assert ("1 canceled" in vulcan("workflow", "cancel", flow), len(vulcan.json("workflow", "list"))) == (True, 2)
    assert json.loads(server.operate("audit", "show", flow))["state"]["header"]["standing"]["is_canceled"]


def test_completion(vulcan):
    assert "_vulcan_completion" in vulcan("completion", "bash")
    vulcan.env |= {"_VULCAN_COMPLETE": "bash_complete", "COMP_WORDS": "vulcan sandbox sh", "COMP_CWORD": "2"}
    assert vulcan() == "plain,shell\n"


async def test_an_mcp_client_calls_the_tools(vulcan):
    async def call(name, **arguments):
        called.add(name)
        answer = await agent.call_tool(name, arguments)
        return [answer.is_error, *(each.text if each.type == "text" else each.mime_type for each in answer.content)]

    called = set()
    async with mcp.Client(mcp.StdioServerParameters(command=VULCAN, args=["mcp"], env=vulcan.env)) as agent:
        _, told, image = await call(
            "run_code", code="print(input() * 30000); open('out/a.png', 'w').write('x')", stdin="y"
        )
        assert ("[10001 characters left out]" in told, json.loads(told)["exit_code"], image) == (True, 0, "image/png")
        (_, box), _ = await call("create_sandbox"), await call("create_sandbox")
        await call("write_file", sandbox_id=box, path="a", content="text")
        assert json.loads((await call("exec", sandbox_id=box, command="tr a-z A-Z <a | tee b"))[1])["stdout"] == "TEXT"
        assert await call("read_file", sandbox_id=box, path="b") == [False, "TEXT"]
        assert "file 4 /workspace/b" in (await call("list_files", sandbox_id=box))[1]
        assert box in (await call("port_url", sandbox_id=box, port=80))[1]
        await call("destroy_sandbox", sandbox_id=box)
        failed, message = await call("exec", sandbox_id=box, command="true")
        assert (failed, "sandbox" in message) == (True, True)
        assert called == {each.name for each in (await agent.list_tools()).tools if each.description}
    assert vulcan.json("sandbox", "list") == []
