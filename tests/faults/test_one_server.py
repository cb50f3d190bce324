"""A single server, stopped, killed and robbed of its parts."""

import signal
import socket
import stat
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest

from tests.faults.cluster import fill, small_file_system
from tests.support.sandboxes import Box
from tests.support.server import Server, named
from tests.support.services import Services
from tests.support.waiting import until


def delete_sqlite_files(directory):
    for path in directory.glob("vulcan.db*"):
        if path.is_file():
            path.unlink()


def test_after_a_crash_nothing_is_left_and_all_work_is_done(directory):
    server = Server(directory, max_concurrency=1)
    with server:
        interrupted = server.queue("bash", "cat", stdin="open", resources={"timeout_s": 100})
        server.http.post(f"/v1/workloads/{interrupted}/input", content="begun\n")
        queued = server.queue("bash", "echo next")
        held = server.hold()
        server.until_printed(interrupted, "begun")
        server.stop(signal.SIGKILL)
        assert server.cgroups() == []
        assert list(server.data.glob("vulcan-*")) == []
    with server:
        until(lambda: server.workload(interrupted)["attempt"] == 2, 60)
        server.http.post(f"/v1/workloads/{interrupted}/input?close=true", content="ended\n")
        assert server.workload(queued, wait=60)["stdout"] == "next\n"
        again = server.workload(interrupted, wait=60)
        assert (again["status"], again["attempt"], again["stdout"]) == ("completed", 2, "begun\nended\n")
        history = [each for each in server.event_types(interrupted) if each != "input_sent"]
        assert history == ["submitted", "started", "lost", "started", "completed"]
        lines = server.get(f"/v1/workloads/{interrupted}/logs/history")["lines"]
        assert [(line["seq"], line["attempt"], line["line"]) for line in lines] == [
            (0, 1, "begun"),
            (1, 2, "begun"),
            (2, 2, "ended"),
        ]
        assert server.workload(held)["status"] == "pending"


def test_sigterm_drains_and_exits_with_streams_open(directory):
    server = Server(directory, shutdown_grace_s=2)
    with server, ThreadPoolExecutor(4) as pool, socket.create_connection(("127.0.0.1", server.port)):
        endless = server.queue("bash", "echo up; sleep 600")
        server.until_printed(endless, "up")
        logs = pool.submit(server.streamed, f"/v1/workloads/{endless}/logs")
        events = pool.submit(server.streamed, "/v1/events")
        waiting = pool.submit(server.workload, endless, wait=100)
        short = pool.submit(server.run, "bash", "sleep 1; echo drained")
        until(lambda: server.get("/v1/stats")["by_status"] == {"running": 2})
        server.process.terminate()
        assert short.result()["stdout"] == "drained\n"
        assert waiting.result()["status"] == "running"
        assert [event.data for event in logs.result()] == ["up"]
        assert events.result()
        assert server.stop() == 0
        assert {entry["level"] for entry in server.log()} <= {"INFO", "WARN"}
    with server:
        until(lambda: server.workload(endless)["attempt"] == 2)
        assert server.http.delete(f"/v1/workloads/{endless}").json()["status"] == "killed"


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_deleted_database_comes_back_identical(directory, request, database):
    def server_with_an_empty_database():
        delete_sqlite_files(directory)
        url = request.getfixturevalue("postgres").new_database() if database == "postgres" else ""
        return Server(directory, database_url=url)

    def everything(server):
        paths = [f"/v1/workloads/{each}{part}" for each in ids for part in ("", "/logs/history", "/artifacts")]
        return [server.get(path) for path in (*paths, "/v1/workloads", "/v1/workloads?label=a=b", "/v1/stats")]

    with server_with_an_empty_database() as server:
        ids = [
            server.run("bash", r"seq 50000; printf '\0\377' >&2; echo x > out/x", labels={"a": "b"})["id"],
            server.run("python", "raise ValueError('\\0')")["id"],
            server.hold(),
            server.http.delete(f"/v1/workloads/{server.hold()}").json()["id"],
        ]
        before = everything(server)
    with server_with_an_empty_database() as server:
        assert everything(server) == before


def test_nats_is_private_and_is_started_again_when_it_dies(directory):
    with Server(directory) as server:
        nats = server.child("nats-server")
        [listening] = [each.laddr for each in nats.net_connections() if each.status == psutil.CONN_LISTEN]
        assert listening.ip == "127.0.0.1"
        assert stat.S_IMODE(server.data.stat().st_mode) == 0o700
        assert '"sync_interval": "always"' in (server.data / "nats.conf").read_text()
        with socket.create_connection(listening, timeout=20) as stranger:
            stranger.sendall(b"CONNECT {}\r\nPING\r\n")
            assert b"Authorization Violation" in stranger.makefile("rb").read()

        running = server.queue("bash", "echo before; sleep 0.5; echo after")
        server.until_printed(running, "before")
        nats.kill()
        until(lambda: server.child("nats-server").pid != nats.pid and server.http.get("/readyz").is_success)
        survived = server.workload(running, wait=60)
        assert (survived["stdout"], survived["attempt"]) == ("before\nafter\n", 1)
        assert server.run("bash", "echo again")["stdout"] == "again\n"


def test_a_full_disk_loses_nothing_and_the_server_recovers_unaided(directory):
    with ExitStack() as stack:
        disk = stack.enter_context(small_file_system(directory / "small"))
        (directory / "vulcan.db.d").mkdir()
        (directory / "vulcan.db.d/jetstream").symlink_to(disk)
        server = stack.enter_context(Server(directory))
        acknowledged = [server.hold()]
        fill(disk / "ballast")
        for _ in range(200):
            response = server.http.post("/v1/workloads", json={"runtime": "bash", "code": "#" * 9000})
            if response.status_code != 201:
                break
            acknowledged.append(response.json()["id"])
        assert response.status_code == 503
        (disk / "ballast").unlink()
        until(lambda: server.http.post("/v1/workloads", json={"runtime": "bash"}).is_success, 60)
        assert {server.workload(each)["status"] for each in acknowledged} == {"pending"}


def test_while_nats_hangs_requests_get_503(directory):
    with Server(directory) as server:
        nats = server.child("nats-server")
        nats.suspend()
        try:
            with ThreadPoolExecutor() as pool:
                ready, stats = pool.map(server.http.get, ("/readyz", "/v1/stats"))
        finally:
            nats.resume()
        assert (stats.status_code, stats.headers["retry-after"]) == (503, "1")
        assert ready.status_code == 503
        assert "unavailable" in ready.json()["checks"]["log"]
        assert server.run("bash", "echo back")["stdout"] == "back\n"


def test_a_jail_that_dies_loses_only_its_attempt(directory):
    with Server(directory) as server:
        workload_id = server.queue("bash", "echo up; sleep 1")
        server.until_printed(workload_id, "up")
        server.child("bwrap").kill()
        workload = server.workload(workload_id, wait=60)
        assert workload["status"] == "completed"
        assert workload["attempt"] > 1


def test_without_a_backend_nothing_runs_and_the_answer_says_why(directory):
    with Server(directory, bwrap="/bin/false") as server:
        assert "vulcan doctor" in server.post("/v1/workloads/run", 400, "wasm", "(module)")["error"]
        assert server.get("/v1/backends") == []
        assert server.http.get("/readyz").status_code == 503


def test_a_server_can_use_another_ones_nats_and_they_share_the_work(directory, scratch):
    with Server(directory, max_concurrency=1) as first, scratch() as other:
        url = (first.data / "nats-url").read_text().strip()
        with Server(other, nats_url=url, max_concurrency=1) as second:
            assert not named(second.process, "nats-server")
            ids = [server.queue("bash", "sleep 0.3") for server in (first, second) * 3]
            workloads = [second.workload(each, wait=60) for each in ids]
            assert {(each["status"], each["attempt"]) for each in workloads} == {("completed", 1)}
            assert len({each["node_id"] for each in workloads}) == 2


def test_the_servers_own_python_can_be_the_programs(directory):
    with Server(directory, python=sys.executable) as server:
        code = "import subprocess, sys; subprocess.run([sys.executable, '-c', 'import sys; print(sys.hexversion)'])"
        assert server.run("python", code)["stdout"] == f"{sys.hexversion}\n"
        assert server.run("bash", f"ls -d {Path.home()} || python3 -c 'import msgspec'")["stdout"] == ""


def test_after_any_restart_a_service_comes_back_once_from_the_log_and_a_sandbox_is_lost(directory):
    with Server(directory) as server:
        Services(server, "acme").deploy("kept", "echo $A; exec sleep 7601", secrets={"A": "sealed"})
        Services(server, "acme").deploy("ended", "true")
        for attempt, how in enumerate((signal.SIGKILL, signal.SIGTERM), 1):
            Services(server, "acme").until_printed("kept", "***", times=attempt)
            path = Box.create(server.http).path
            server.stop(how)
            delete_sqlite_files(directory)
            server.start()
            until(lambda path=path: server.http.get(path).status_code == 410)
        services = Services(server, "acme")
        services.until_printed("kept", "***", times=3)
        assert services.history("kept") == ["deployed", "started", "lost", "started", "lost", "started"]
        assert len(until(lambda: server.sleeping(7601))) == 1
        assert services.history("ended") == ["deployed", "started", "stopped"]
        server.operate("projections", "rebuild")
        assert server.get("/sandboxes")["total"] == 2
        assert server.operate("audit", "verify").startswith("no problems")
