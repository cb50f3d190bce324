"""`vulcan run`, `serve` and `doctor`, each in a process of its own."""

import os
import signal
import subprocess
import sys
from functools import partial

import httpx
import pytest
import wasmtime

from tests.support.server import VULCAN, environment, free_port
from vulcan.cli.temporary import temporary_server


@pytest.fixture
def vulcan(directory):
    """A function that starts the command, with settings as keywords, and returns its process."""

    def start(*arguments, **settings):
        env = environment(directory, **settings) | {"TMPDIR": str(directory)}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        # A shell starts a background job, as these tests may be, with SIGINT ignored.
        restore_sigint = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        return subprocess.Popen([VULCAN, *arguments], env=env, cwd=directory, preexec_fn=restore_sigint, **pipes)

    return start


def outcome(process, stdin=b""):
    stdout, stderr = process.communicate(stdin, timeout=150)
    return process.returncode, stdout, stderr.decode()


PYTHON_PROGRAM = "import sys; print(sys.argv[1:], input()); sys.stdout.buffer.write(b'\\xff'); sys.exit('no')"
PROGRAMS = {
    "a.py": PYTHON_PROGRAM.encode("utf-16"),
    "a.mjs": b"console.log(await 'module'); process.exit(3)",
    "a.sh": b"printf shell; kill -TERM $$",
    "a.wasm": wasmtime.wat2wasm('(module (func (export "main") (result i32) i32.const 5))'),
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("a.py", (1, b"['--flag', 'b c'] piped\n\xff", "no\n")),
        ("a.mjs", (3, b"module\n", "")),
        ("a.sh", (143, b"shell", "vulcan: the program was ended by SIGTERM\n")),
        ("a.wasm", (5, b"", "")),
    ],
)
def test_run_relays_output_and_exit_code(vulcan, directory, server, name, expected):
    (directory / name).write_bytes(PROGRAMS[name])
    assert outcome(vulcan("run", name, "--flag", "b c", url=server.url), b"piped") == expected


def test_run_shows_output_live_and_an_interrupt_kills_the_workload(vulcan, directory, server):
    (directory / "a.sh").write_text("printf working; sleep 60")
    with vulcan("run", "a.sh", listen_addr=f":{server.port}") as process:
        process.stdin.close()
        assert process.stdout.read(7) == b"working"
        process.send_signal(signal.SIGINT)
        assert process.wait(30) == 130
    assert server.get("/v1/workloads")["workloads"][0]["status"] == "killed"


def test_run_without_a_server_starts_one_and_leaves_nothing(vulcan, directory):
    (directory / "a.py").write_text("print('alone')\nwhile True: pass")
    status, stdout, stderr = outcome(vulcan("run", "--timeout", "1", "--isolation", "jail", "a.py"))
    assert (status, stdout) == (124, b"alone\n")
    assert "time limit of 1 s" in stderr
    assert {path.name for path in directory.iterdir()} <= {"a.py", "cache"}


def test_a_temporary_server_outlasts_a_pipeful_of_its_own_log(directory, monkeypatch):
    monkeypatch.setattr(os, "environ", environment(directory))
    with temporary_server() as url, httpx.Client(base_url=url, trust_env=False, timeout=20) as client:
        assert {client.get(f"/{'x' * 4000}").status_code for _ in range(50)} == {404}


def test_a_users_mistake_gets_a_message_and_no_traceback(vulcan, directory, server):
    (directory / "a.py").touch()
    (directory / "a.txt").write_text("text " * 100)
    mistakes = {
        "does not exist": vulcan("run", "missing.py", url=server.url),
        "use --runtime": vulcan("run", "a.txt", url=server.url),
        "mem_mb must be": vulcan("run", "--memory", "1", "a.py", url=server.url),
        "cannot reach Vulcan": vulcan("run", "a.py", url=f"127.0.0.1:{free_port()}"),
        "VULCAN_LOG_LEVEL": vulcan("serve", log_level="loud"),
        "cannot listen": vulcan("serve", listen_addr=f":{server.port}"),
        "another Vulcan server": vulcan("serve", data_dir=server.data),
        "cannot connect to NATS": vulcan("serve", nats_url=f"nats://127.0.0.1:{free_port()}", data_dir="1"),
        "database is unavailable": vulcan("serve", database_url=f"postgres://127.0.0.1:{free_port()}/x", data_dir="2"),
        "not a database": vulcan("serve", db_path="a.txt", data_dir="3"),
        "VULCAN_NATS_SERVER": vulcan("serve", nats_server="false", data_dir="4"),
    }
    for cause, process in mistakes.items():
        status, _, stderr = outcome(process)
        assert status != 0, stderr
        assert cause in stderr
        assert "Traceback" not in stderr


def test_doctor_tries_each_backend_and_limit(vulcan):
    status, stdout, _ = outcome(vulcan("doctor", cgroups="false", go="none"))
    report = " ".join(stdout.decode().split())
    assert status == 0, report
    for line in (
        "ok isolate: wasm",
        "ok jail: python",
        "`go` extra",
        "warn cgroups",
        "watchdog",
        "ok memory",
        "ok processes",
    ):
        assert line in report


def test_doctor_says_what_is_missing(vulcan):
    status, stdout, _ = outcome(vulcan("doctor", bwrap="/bin/false"))
    assert status == 1
    assert b"VULCAN_BWRAP=/bin/false is not bwrap" in stdout


def test_the_package_and_its_help_load_no_server_code():
    heavy = ("litestar", "nats", "vulcan.server.process")
    probe = f"import sys, vulcan.cli; print([m for m in {heavy} if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", probe]) == b"[]\n"
