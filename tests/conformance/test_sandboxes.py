"""A sandbox behaves the same on every backend."""

import hashlib
import os
from pathlib import Path

import pytest

from tests.support.sandboxes import connect_as
from tests.support.services import Services
from tests.support.waiting import until

INNER_SERVER = (Path(__file__).parents[1] / "support/inner_server.py").read_bytes()
NAMES = [
    b"a b+c%20&?#.txt",
    "ünï 😀".encode(),
    b"line\nbreak",
    b"-rf",
    b" spaced ",
    b"back\\slash",
    b"\xff\xfe",
    b"x" * 255,
]


@pytest.fixture
def box(bash):
    with bash.sandbox() as made:
        assert made.made["virtualization"] == bash.isolation
        yield made


def sleepers(box):
    """Return the argument of each `sleep` that runs in a sandbox, sorted."""
    lines = box.run("pgrep -a '^sleep'")["stdout"].splitlines()
    rows = [line.split() for line in lines]
    return sorted(row[2] for row in rows if len(row) > 2)


def types_and_data(frames):
    return [(frame["type"], frame["data"]) for frame in frames]


def test_any_file_name_and_content_round_trip(box):
    for name in NAMES:
        box.put(b"/workspace/in/" + name, name + b"\0\xff")
    assert [box.read(b"/workspace/in/" + name) for name in NAMES] == [name + b"\0\xff" for name in NAMES]
    entries = box.file("GET", "/workspace/in", "/list").json()["entries"]
    assert [each["name"] for each in entries] == [name.decode(errors="replace") for name in sorted(NAMES)]
    assert box.call("DELETE", "/files?path=" + entries[-1]["quoted_path"]).status_code == 204
    assert box.prints("cat in/-rf | head -c 3; echo mine >> in/-rf; find in -type f -printf . | wc -c") == "-rf7\n"


def test_no_path_or_link_leads_to_the_host(box, directory):
    (directory / "private").write_text("the host's")
    box.prints(f"ln -s {directory}/private link")
    for path in ("/workspace/link", f"/workspace/../..{directory}/private", f"/proc/1/root{directory}/private"):
        assert "the host's" not in box.file("GET", path).text
        box.file("PUT", path, content=b"changed")
    assert (directory / "private").read_text() == "the host's"


def test_only_regular_files_in_the_scratch_space_can_be_written(box):
    box.prints("ln -s / root; mkfifo pipe")
    refused = ("/usr/bin/x", "/workspace/root/etc/passwd", "/proc/self/oom_score_adj", "/dev/null", "/workspace/pipe")
    for path in refused:
        assert box.file("PUT", path, query="append=true", content=b"0").status_code in (400, 403), path


def test_removal_follows_no_link_and_spares_the_workspace(box):
    box.prints("ln -s / root; mkfifo pipe")
    assert box.file("DELETE", "/workspace/root", query="recursive=true").status_code == 204
    assert box.file("DELETE", "/workspace", query="recursive=true").status_code == 409
    assert box.file("GET", "/workspace/pipe", "/stat").json()["type"] == "other"


def test_past_the_disk_quota_the_old_content_is_intact(box):
    box.put("/workspace/kept", b"old")
    box.prints("head -c 31M /dev/zero > ballast")
    for query in ("", "append=true"):
        refused = box.file("PUT", "/workspace/kept", query=query, content=bytes(2 << 20))
        assert refused.status_code == 413
        assert "disk quota of 32 MiB" in refused.text
    assert box.read("/workspace/kept") == b"old"
    assert box.prints("ls -A").split() == ["ballast", "kept", "out"]


def test_execs_run_at_once_share_files_and_stream(box):
    waiting = box.start("echo first; until [ -e go ]; do sleep 0.05; done; echo second >&2; exit 3")
    page = box.ok("GET", f"/exec/{waiting}/frames?wait=60")
    assert types_and_data(page["frames"]) == [("stdout", "first\n")]
    assert page["has_more"] is True
    assert box.prints("cat <<EOF > go\n$A $PWD\nEOF\ncat; cat go", env={"A": "b"}) == "b /workspace\n"
    frames = []
    while page["has_more"]:
        page = box.ok("GET", f"/exec/{waiting}/frames?wait=60s&cursor={page['next_cursor']}")
        frames += page["frames"]
    assert types_and_data(frames) == [("stderr", "second\n"), ("exit", "3")]


@pytest.mark.walls
def test_a_timeout_ends_its_own_process_tree_and_keeps_its_output(box, bash):
    box.prints("(while sleep 0.2; do echo still here; done) & sleep 7001 &")
    escapes = "sleep 7002 & (setsid sleep 7003 &); env -i setsid sleep 7004 & echo before; sleep 7005"
    ran = box.run(escapes, timeout_ms=bash.ample_limit_s * 1000)
    assert (ran["exit_code"], ran["reason"], ran["stdout"]) == (124, "timeout", "before\n")
    until(lambda: sleepers(box) == ["0.2", "7001"], what="only the first exec's background")


@pytest.mark.alone
def test_an_exec_that_runs_out_of_memory_leaves_the_sandbox_or_says_that_it_did_not(box, bash):
    box.prints("echo kept > file; sleep 7001 &")
    ran = box.run("python3 -c 'x = [bytearray(b\"x\") * 2**22 for _ in range(999)]'; exit $?")
    assert (ran["exit_code"], ran["reason"]) == (137, "oom")
    if "whole sandbox" in ran["message"]:
        assert bash.isolation == "gvisor"
        assert "memory" in box.call("GET").text
    else:
        assert box.read("/workspace/file") == b"kept\n"
        assert sleepers(box) == ["7001"]
        assert box.run("kill -9 $$")["reason"] == "signal"


def test_a_terminal_has_a_size_that_can_be_changed(box):
    with box.terminal("rows=30&cols=100") as terminal:
        terminal.socket.send(b"tty; stty size\n")
        terminal.expect("30 100")
        terminal.tell("resize", rows=50, cols=132)
        terminal.tell("stdin", data="stty size\n")
        terminal.expect("50 132")


def test_ctrl_c_or_a_signal_interrupts_only_a_terminals_foreground(box):
    with box.terminal("rows=30&cols=100") as terminal:

        def press_ctrl_c():
            terminal.socket.send(b"\x03")

        def send_signal():
            terminal.tell("signal", signal="INT")

        for interrupt in (press_ctrl_c, send_signal):
            terminal.socket.send("sleep 7001\n")
            until(lambda: sleepers(box))
            interrupt()
            until(lambda: not sleepers(box), what="the end of the foreground job")
            terminal.socket.send("echo status $?\n")
            terminal.expect("status 130")
        terminal.socket.send("exit 7\n")
        assert terminal.message()["exit_code"] == 7


def test_closing_a_terminal_hangs_up_on_its_command(box):
    with box.terminal("command=sleep+7002;+:"):
        until(lambda: sleepers(box))
    until(lambda: not sleepers(box), what="the hang-up")


def test_the_proxy_says_when_nothing_listens(box):
    refused = box.call("GET", "/proxy/8000/")
    assert refused.status_code == 502
    assert refused.json() == {"error": "nothing listens on port 8000"}


@pytest.mark.hosts_system
def test_the_proxy_reaches_a_server_that_listens_only_on_ipv6(box):
    box.prints("python3 -m http.server --bind ::1 8000 >/dev/null 2>&1 &")
    until(lambda: box.call("GET", "/proxy/8000/").status_code == 200, 60, "the server's start")
    assert {box.call("GET", "/proxy/8000/").status_code for _ in range(20)} == {200}


def test_the_proxy_reaches_a_server_on_the_sandboxs_loopback(box):
    box.put("/workspace/server.py", INNER_SERVER)
    box.prints("python3 server.py &")
    box.until_listening(8000)
    data = os.urandom(1_000_000)
    told = box.ok("PATCH", "/proxy/8000/a%2Fb//c/?d=%20&e", content=data)
    assert told["method"] == "PATCH"
    assert told["path"] == "/a%2Fb//c/?d=%20&e"
    assert told["sha256"] == hashlib.sha256(data).hexdigest()
    with connect_as(box.client, f"{box.path}/proxy/8000/ws") as socket:
        for message in ("text", data[:100_000]):
            socket.send(message)
            assert socket.recv(60) == message


def test_a_service_is_measured_reached_and_stopped_politely(bash):
    services = Services(bash.server, f"on-{bash.isolation}")
    services.deploy(
        "web",
        "trap 'exit 9' TERM; python3 server.py & wait",
        isolation=bash.isolation,
        port=8000,
        files={"server.py": INNER_SERVER.decode()},
    )
    until(lambda: services.http.get("/services/web/proxy/").is_success, 60)
    until(lambda: (services.get("web")["metadata"]["memory_bytes"] or 0) > 1 << 20)
    with services.events() as events:
        services.http.delete("/services/web?grace_ms=60000")
        deleted = next(each for each in events if each["event_type"] == "service_deleted")
        assert deleted["payload"]["exit_code"] == 9


@pytest.mark.walls
def test_a_command_inherits_nothing_of_the_agent(box):
    box.prints("sleep 7001 &")
    # It prints any descriptor beyond the standard three, its user, and its limit on core dumps.
    printed = box.prints("for n in {3..99}; do [ -e /proc/$$/fd/$n ] && echo $n; done; id -u; ulimit -c")
    assert printed.split() == ["1000", "0"]
    assert box.prints("awk '/^Cap(Eff|Prm)/ {print $2 + 0}' /proc/self/status").split() == ["0", "0"]
    assert box.run("cat /proc/1/mem; kill -9 1; yes | head -1")["stdout"] == box.prints("echo y")
