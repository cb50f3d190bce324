"""Sandboxes' lives, files and execs, in a process that is both broker and worker."""

import base64
import hashlib
import json
import re
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime

import pytest

from tests.support.sandboxes import RAW, Box
from tests.support.server import Server
from tests.support.waiting import until


@pytest.fixture
def box(server):
    with Box.create(server.http) as made:
        yield made


@pytest.fixture(scope="module")
def roomy(scratch):
    settings = {"max_live_sandboxes": 2, "sandbox_mem_mb": 1536, "body_timeout_s": 1, "max_output_bytes": 100_000}
    with scratch() as path, Server(path, **settings) as server:
        yield server


def events_of(server, box):
    return json.loads(server.operate("audit", "show", box.id))["events"]


def test_a_sandbox_is_listed_as_it_was_made_until_it_is_deleted(server):
    mine = server.client(headers={"X-Tenant-ID": "listed-sandbox"})
    with Box.create(mine, virtualization="vetu", ttl_seconds=60) as box:
        assert re.fullmatch(r"sbx-\w+-\w+-[0-9a-f]{8}-[0-9a-f]{4}-4[0-9a-f]{3}-[0-9a-f]{4}-[0-9a-f]{12}", box.id)
        assert box.ok("GET") == box.made == mine.get("/sandboxes").json()["sandboxes"][0]
        assert [box.made[name] for name in ("virtualization", "cpu", "image", "status")] == ["jail", 1, "", "running"]
    assert box.call("GET").status_code == 404
    assert box.call("DELETE").status_code == 404
    assert mine.get("/sandboxes?status=").json()["total"] == 0
    assert mine.get("/sandboxes?status=destroyed").json()["total"] == 1


def test_a_sandboxs_renewals_and_execs_are_in_the_log_without_their_environment(server):
    mine = server.client(headers={"X-Tenant-ID": "lifetime", "X-Remote-User": "ann"})
    with Box.create(mine, virtualization="vetu", ttl_seconds=60) as box:
        for options in ({"params": {"ttl_seconds": 500}}, {"json": {"ttl_seconds": 500}}):
            left = datetime.fromisoformat(box.ok("PATCH", "/lease", **options)["expires_at"]) - datetime.now(UTC)
            assert 480 < left.total_seconds() <= 500
        box.run("exit 3", env={"TOKEN": "not for the log"})
    events = events_of(server, box)
    types = [each["type"].removeprefix("sandbox.") for each in events]
    assert types == ["created", "lease_changed", "lease_changed", "exec_started", "exec_ended", "destroyed"]
    assert {each["actor"] for each in events} == {"user:ann"}
    assert events[3]["data"]["command"] == "exit 3"
    assert events[4]["data"]["exit_code"] == 3
    assert "not for the log" not in str(events)


@pytest.mark.alone
def test_an_expired_lease_destroys_the_sandbox_and_a_renewed_one_does_not(server):
    with Box.create(server.http, ttl_seconds=1) as renewed, Box.create(server.http, ttl_seconds=1) as left:
        renewed.ok("PATCH", "/lease?ttl_seconds=60")
        assert left.run("echo up; sleep 7301")["reason"] == "lost"
        gone = left.call("GET")
        assert gone.status_code == 404
        assert "expired" in gone.text
        assert renewed.prints("echo here") == "here\n"
    assert events_of(server, left)[-1]["type"] == "sandbox.expired"
    assert not server.sleeping(7301)


@pytest.mark.parametrize(
    ("fields", "status", "cause"),
    [
        ({"virtualization": "tart"}, 400, "macOS"),
        ({"virtualization": "docker"}, 400, "valid: vetu"),
        ({"virtualization": "microvm"}, 400, "no node offers"),
        ({"cpu": 0}, 400, "cpu must be"),
        ({"cpu": "two"}, 400, "cpu"),
        ({"ttl_seconds": -1}, 400, "ttl_seconds must be"),
        ({"ttl": 5}, 400, "ttl_seconds"),
        ({"image": "../etc"}, 400, "not an image reference"),
        ({"image": "absent"}, 400, "Environments: none"),
        ({"hardware_sku": "gpu"}, 503, "hardware_sku 'gpu'"),
        ({"cpu": 16}, 503, "no worker has room"),
    ],
)
def test_a_sandbox_that_cannot_be_had_says_why(server, fields, status, cause):
    refused = server.http.post("/sandboxes", json=fields)
    assert refused.status_code == status, refused.text
    assert cause in refused.json()["error"]


def race_for_sandboxes(server, client):
    """Ask for six sandboxes at once, and return the statuses, sorted. Workloads must still run meanwhile."""
    with ThreadPoolExecutor(6) as pool:
        answers = list(pool.map(lambda _: client.post("/sandboxes"), range(6)))
    assert server.run("bash", "")["status"] == "completed"
    for each in answers:
        if each.is_success:
            client.delete(each.headers["location"])
    return sorted(each.status_code for each in answers)


def test_a_full_worker_refuses_even_in_a_race(roomy):
    assert race_for_sandboxes(roomy, roomy.http) == [201] * 2 + [503] * 4


def test_a_full_quota_refuses_even_in_a_race_and_makes_workloads_wait(roomy):
    roomy.operate("quotas", "set", "one", "--running", "1")
    limited = roomy.client(headers={"X-Tenant-ID": "one"})
    assert race_for_sandboxes(roomy, limited).count(201) == 1
    with Box.create(limited):
        assert "quota of 1 running" in limited.post("/sandboxes").text
        waiting = roomy.queue("bash", "", headers=limited.headers)
        assert limited.get(f"/v1/workloads/{waiting}?wait=0.3").json()["status"] == "pending"
    assert limited.get(f"/v1/workloads/{waiting}?wait=30").json()["status"] == "completed"


def test_a_file_is_written_appended_to_and_read_as_json(box):
    def put(**body):
        return box.file("PUT", "/workspace/a/b.txt", json=body).json()

    common = {"sandbox_id": box.id, "path": "/workspace/a/b.txt"}
    assert put(content="é") == common | {"bytes_written": 2, "bytes": 2}
    as_text = {"type": "file", "encoding": "utf8", "content": "é", "bytes": 2}
    assert box.file("GET", common["path"]).json() == common | as_text
    assert put(content="/w==", encoding="base64", append=True) == common | {"bytes_written": 1, "bytes": 3}
    assert base64.b64decode(box.file("GET", common["path"]).json()["content"]) == "é".encode() + b"\xff"
    assert "not UTF-8" in box.file("GET", common["path"], query="encoding=utf8").text
    assert "not base64" in put(content="!", encoding="base64")["error"]
    stat = box.file("GET", common["path"], "/stat").json()
    assert (stat["exists"], stat["type"], stat["size"]) == (True, "file", 3)
    assert "modified_at" in stat
    assert box.file("GET", "/none", "/stat").json() == common | {"path": "/none", "exists": False}


def test_overwriting_keeps_a_files_mode_and_goes_through_a_link(box):
    box.prints("echo old > script; chmod +x script; ln -s script link")
    box.put("/workspace/link", b"echo new")
    assert box.prints("./script; readlink link") == "new\nscript\n"


def test_directories_are_made_listed_in_pages_and_removed(box):
    def mkdir(**body):
        return box.call("POST", "/files/mkdir", json={"path": "/tmp/d/a"} | body)

    def remove(query):
        return box.file("DELETE", "/tmp/d", query=query).status_code

    assert mkdir().status_code == 404
    assert mkdir(recursive=True).json()["created"] is True
    assert mkdir(recursive=True).json()["created"] is False
    box.prints("cd /tmp/d; mkdir -p a/b a-b; touch a/b/c a/z a.txt b; ln -s /usr c")
    listed = []
    cursor = ""
    while cursor is not None:
        page = box.file("GET", "/tmp/d", "/list", f"recursive=true&limit=2&cursor={cursor}").json()
        listed += [each["path"].removeprefix("/tmp/d/") for each in page["entries"]]
        cursor = page["next_cursor"]
    assert listed == ["a", "a/b", "a/b/c", "a/z", "a-b", "a.txt", "b", "c"]
    assert remove("") == 409
    assert remove("recursive=true") == 204
    assert remove("") == 404
    assert remove("force=true") == 204


@pytest.mark.parametrize(
    ("method", "path", "status"),
    [
        ("GET", "", 400),
        ("GET", "a", 400),
        ("GET", "/a\0", 400),
        ("GET", "/tmp", 400),
        ("PUT", "/tmp", 400),
        ("PUT", "/tmp/" + "x" * 256, 400),
        ("GET", "/none", 404),
    ],
)
def test_a_bad_path_is_named(box, method, path, status):
    assert box.file(method, path).status_code == status


def test_a_very_deep_tree_does_not_end_the_sandbox(box):
    box.prints("python3 -c \"import os\nfor _ in range(1500): os.mkdir('d'); os.chdir('d')\"")
    assert "too deeply" in box.file("DELETE", "/workspace/d", query="recursive=true").text
    assert box.prints("rm -r d; echo gone") == "gone\n"


def test_500_mb_stream_both_ways_in_constant_memory(roomy):
    def pieces():
        for number in range(500):
            piece = bytes([number % 251]) * 1_000_000
            sent.update(piece)
            yield piece

    def watch():
        while not done.wait(0.05):
            sizes.append(roomy.process.memory_info().rss)

    sent = hashlib.sha256()
    received = hashlib.sha256()
    done = threading.Event()
    sizes = [roomy.process.memory_info().rss]
    with Box.create(roomy.http) as box, ThreadPoolExecutor() as pool:
        pool.submit(watch)
        try:
            assert box.file("PUT", "/workspace/large", content=pieces()).json()["bytes"] == 500_000_000
            with roomy.http.stream("GET", f"{box.path}/files?path=/workspace/large", headers=RAW) as answer:
                for piece in answer.iter_bytes():
                    received.update(piece)
            assert "Accept: application/octet-stream" in box.file("GET", "/workspace/large").text
        finally:
            done.set()
    assert received.digest() == sent.digest()
    assert max(sizes) - sizes[0] < 64 << 20


def test_an_upload_that_stalls_or_breaks_off_changes_nothing(roomy):
    with Box.create(roomy.http) as box:
        box.put("/workspace/out/kept", b"old")
        with socket.create_connection(("127.0.0.1", roomy.port), timeout=20) as connection:
            connection.sendall(
                f"PUT {box.path}/files?path=/workspace/out/kept HTTP/1.1\r\nContent-Length: 9\r\n\r\nnew".encode()
            )
            assert b" 408 " in connection.recv(100)
        until(lambda: box.prints("ls -A out") == "kept\n")
        assert box.read("/workspace/out/kept") == b"old"


def test_a_flood_is_cut_and_text_is_never_split_inside_a_character(roomy):
    with Box.create(roomy.http) as box:
        ran = box.run("printf '\\xe2\\x82'; sleep 0.1; printf '\\xac'; head -c 5M /dev/zero >&2; echo end")
        assert (ran["stdout"], len(ran["stderr"]), ran["truncated"], ran["exit_code"]) == ("€end\n", 100_000, True, 0)


def test_a_shell_line_may_be_longer_than_an_argument(roomy):
    with Box.create(roomy.http) as box:
        assert box.prints(f"wc -c <<EOF\n{'x' * 300_000}\nEOF") == "300001\n"


def test_a_missing_directory_and_a_missing_exec_are_reported(roomy):
    with Box.create(roomy.http) as box:
        assert "No such file" in box.run("true", cwd="/none")["stderr"]
        assert box.call("GET", "/exec/none").status_code == 404


# For each runtime: code that works, code with a syntax error, and code that fails only when it runs.
CODE = {
    "python": ("import mine\nprint(mine.N)", "print('ran')\nif\n", "compile('(', 'x', 'exec')"),
    "node": (
        "import fs from 'fs'; console.log(fs.readFileSync('mine.py', 'utf8').slice(4))",
        "console.log('ran')\nif\n",
        "JSON.parse('(')",
    ),
    "bash": ("cut -c5- mine.py", "touch ran\nif then\n", "exit 1"),
}


def run_code(box, runtime, code, **fields):
    return box.call("POST", "/exec/code", json={"runtime": runtime, "code": code, **fields})


@pytest.mark.parametrize("runtime", CODE)
def test_code_runs_beside_the_sandboxs_files_with_or_without_waiting(box, runtime):
    good, _, _ = CODE[runtime]
    box.put("/workspace/mine.py", b"N = 42")
    ran = run_code(box, runtime, good).json()
    assert (ran["runtime"], ran["status"], ran["exit_code"]) == (runtime, "exited", 0)
    assert ran["stdout"] == ran["output"] == "42\n"
    started = run_code(box, runtime, good, wait=False)
    poll_url = started.json()["poll_url"]
    assert started.status_code == 202
    assert started.json()["frames_url"] == f"{poll_url}/frames"
    assert box.client.get(poll_url, params={"wait": 30}).json()["stdout"] == "42\n"


@pytest.mark.parametrize("runtime", CODE)
def test_a_syntax_error_is_a_422_and_a_failure_at_run_time_is_not(box, runtime):
    _, malformed, failing = CODE[runtime]
    for wait in (True, False):
        refused = run_code(box, runtime, malformed, wait=wait)
        assert (refused.status_code, refused.json()["error"]) == (422, "syntax_error")
        assert re.match("Line [23]: .", refused.json()["message"]), refused.text
    assert run_code(box, runtime, failing).json()["exit_code"] == 1
    assert box.file("GET", "/workspace/ran").status_code == 404


def test_code_has_a_time_limit(box):
    # The limit is far longer than Python takes to start, even on a busy machine.
    ran = box.ok("POST", "/exec/code", json={"code": "print('so far')\nwhile True: pass", "timeout_ms": 3000})
    assert (ran["exit_code"], ran["stdout"]) == (124, "so far\n")


@pytest.mark.alone
def test_a_sandbox_at_its_process_limit_recovers(box):
    bomb = box.start("for _ in {1..200}; do sleep 60 & done 2>/dev/null; sleep 60", timeout_ms=4000)
    until(lambda: box.run("true")["reason"] == "setup")
    assert box.ok("GET", f"/exec/{bomb}?wait=30")["exit_code"] == 124
    until(lambda: box.run("true")["exit_code"] == 0)


def test_a_terminal_explains_a_bad_message_and_a_plain_request(box):
    assert box.call("GET", "/exec/ws").status_code == 426
    with box.terminal("command=cat") as terminal:
        for kind, fields in (("resize", {"rows": 0, "cols": 1}), ("signal", {"signal": "NOPE"}), ("dance", {})):
            terminal.tell(kind, **fields)
            assert terminal.message()["type"] == "error"
        terminal.tell("signal", signal=15)
        assert terminal.message()["exit_code"] == 143
