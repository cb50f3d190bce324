"""What `vulcan run` and `vulcan sandbox exec` do with each kind of stdin."""

import fcntl
import hashlib
import os
import pty
import signal
import subprocess
import termios
from contextlib import contextmanager

import pytest

from tests.support.commands import Commands
from tests.support.server import VULCAN
from tests.support.waiting import until

GREETS = "print('Hello,', input('Name? '))\nimport sys\nprint(ascii(sys.stdin.read()))"


@pytest.fixture
def vulcan(server, directory):
    (directory / "greets.py").write_text(GREETS)
    return Commands(server, directory)


@pytest.fixture
def box(vulcan):
    sandbox_id = vulcan("sandbox", "create").strip()
    yield sandbox_id
    vulcan("sandbox", "remove", sandbox_id)


@contextmanager
def started(vulcan, *arguments, stdin=subprocess.PIPE):
    """Run the command as a shell's foreground job. Its stdin stays open until the test closes it."""

    def become_foreground_job():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        if os.isatty(0):
            fcntl.ioctl(0, termios.TIOCSCTTY, 0)

    with subprocess.Popen(
        [VULCAN, *arguments],
        env=vulcan.env,
        cwd=vulcan.directory,
        stdin=stdin,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=become_foreground_job,
    ) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.mark.parametrize("options", [(), ("--detach",)])
def test_run_does_not_wait_for_a_stdin_that_is_left_open(vulcan, directory, options):
    (directory / "hello.py").write_text("print('hello')")
    with started(vulcan, "run", *options, "hello.py") as process:
        assert process.wait(100) == 0
        assert process.stderr.read() == b""
    assert [each["status"] for each in vulcan.json("ls")] == ["completed"]


def test_late_input_arrives_as_plain_text(vulcan):
    with started(vulcan, "run", "--timeout", "100", "greets.py") as process:
        assert process.stdout.read(6) == b"Name? "
        assert process.communicate("Žofie\r\nrest\r\n".encode("utf-16")) == ("Hello, Žofie\n'rest\\n'\n".encode(), b"")


def test_late_input_that_is_not_text_kills_the_program(vulcan):
    with started(vulcan, "run", "--timeout", "100", "greets.py") as process:
        assert process.stdout.read(6) == b"Name? "
        _, stderr = process.communicate(b"\x9e\n")
    assert (process.returncode, b"the input is not UTF-8: line 1" in stderr) == (1, True)
    assert [each["status"] for each in vulcan.json("ls")] == ["killed"]


def test_a_program_reads_what_is_typed_on_a_terminal_until_ctrl_d(vulcan):
    ours, theirs = pty.openpty()
    with started(vulcan, "run", "--timeout", "100", "greets.py", stdin=theirs) as process:
        assert process.stdout.read(6) == b"Name? "
        os.write(ours, b"Ada\r")
        assert process.stdout.readline() == b"Hello, Ada\n"
        os.write(ours, b"more\r\x04")
        assert process.communicate() == (b"'more\\n'\n", b"")
    os.close(ours)
    os.close(theirs)


def test_a_redirected_file_goes_whole_with_the_request(vulcan, directory):
    (directory / "in.txt").write_bytes(b"Ada\r\n")
    with (directory / "in.txt").open("rb") as file, started(vulcan, "run", "greets.py", stdin=file) as process:
        assert process.communicate() == (b"Name? Hello, Ada\n''\n", b"")
    [workload] = vulcan.json("ls")
    assert (workload["input_hash"], workload["live_input_bytes"]) == (hashlib.sha256(b"Ada\n").hexdigest(), 0)


@pytest.mark.parametrize(("options", "unit"), [((), b"line\n"), (("--raw",), b"\xff\0\r\n\x80")])
def test_a_large_pipe_arrives_whole(vulcan, directory, options, unit):
    (directory / "sum.sh").write_text("sha256sum")
    data = unit * 600_000
    assert vulcan("run", *options, "sum.sh", stdin=data) == f"{hashlib.sha256(data).hexdigest()}  -\n"


def test_exec_gets_its_stdin_and_does_not_wait_for_the_end_of_it(vulcan, box):
    assert vulcan("sandbox", "exec", box, "wc", "-c", stdin=b"hello") == "5\n"
    with started(vulcan, "sandbox", "exec", box, 'echo ready; read -r line; echo "<$line>"') as process:
        assert process.stdout.readline() == b"ready\n"
        process.stdin.write(b"late\n")
        process.stdin.flush()
        assert process.wait(100) == 0
        assert (process.stdout.read(), process.stderr.read()) == (b"<late>\n", b"")


def test_ctrl_c_stops_the_command_in_the_sandbox(vulcan, server, box):
    with started(vulcan, "sandbox", "exec", box, "echo ready; sleep 7312") as process:
        assert process.stdout.readline() == b"ready\n"
        until(lambda: server.sleeping(7312))
        process.send_signal(signal.SIGINT)
        assert process.wait(100) == 130
    until(lambda: not server.sleeping(7312))
