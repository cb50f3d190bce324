"""A log whose files are damaged is refused, and `vulcan repair` saves what it can."""

import re
import shutil
import signal
import sqlite3
from contextlib import closing

import pytest

from tests.support import damage
from tests.support.credentials import bearer
from tests.support.nats import Nats
from tests.support.server import Server
from tests.support.waiting import until

WORKLOADS = 12


class History:
    """What a server did before it was killed: it made two keys and ran workloads, and halfway it revoked one key."""

    def __init__(self, server):
        self.key = server.new_key("acme")
        self.revoked = server.new_key("acme")
        server.http.headers.update(bearer(self.key))
        self.ids = []
        for number in range(WORKLOADS):
            # The input is large enough to make the program a blob.
            workload = server.run("bash", f"echo {number}; echo made > out/a", input="x" * 40_000)
            self.ids.append(workload["id"])
            if number == WORKLOADS // 2:
                server.operate("keys", "revoke", self.revoked)
        # A read waits until the views have everything.
        server.get("/v1/stats")

    def survivors(self, server):
        """Return the numbers of the workloads that are there with their own output."""
        answers = [server.http.get(f"/v1/workloads/{each}?wait=60", headers=bearer(self.key)) for each in self.ids]
        return [number for number, each in enumerate(answers) if each.json().get("stdout") == f"{number}\n"]

    def key_statuses(self, server):
        """Return the HTTP status that the valid key gets, and the one that the revoked key gets."""
        return [server.http.get("/v1/stats", headers=bearer(each)).status_code for each in (self.key, self.revoked)]


@pytest.fixture(scope="module")
def crashed(scratch):
    with scratch() as path, Server(path, pool_mb=0) as server:
        history = History(server)
        server.stop(signal.SIGKILL)
        yield path, history


@pytest.fixture
def history(crashed):
    _, history = crashed
    return history


@pytest.fixture
def server(crashed, directory):
    """Return a server that has not been started, on a copy of what the killed server left."""
    original, _ = crashed
    shutil.copytree(original, directory, dirs_exist_ok=True, symlinks=True)
    return Server(directory, pool_mb=0)


def destroy_the_revocation(server):
    path = damage.block(server.data)
    _, start, end = damage.record_with(path, "key.revoked")
    damage.overwrite(path, start, end)


def delete_the_mark(server):
    stream_directory = damage.block(server.data, "VULCAN_BOOKMARKS").parents[1]
    shutil.rmtree(stream_directory)


def delete_the_views(server):
    for path in server.directory.glob("vulcan.db*"):
        if path.is_file():
            path.unlink()


def refusal(server, *command):
    """Run a command that must fail, and return what it says."""
    done = server.command(*command)
    assert done.returncode == 1, done.stdout
    return done.stderr


def test_one_flipped_bit_is_refused_with_the_file_intact_and_costs_one_event(server, history):
    path = damage.block(server.data)
    sequence, _, end = damage.record_with(path, "workload.submitted", history.ids[2])
    damage.flip_bit(path, end - 100)
    damaged = path.read_bytes()

    for command in (["serve"], ["projections", "rebuild"], ["audit", "verify"], ["keys", "list"]):
        assert "`vulcan repair`" in refusal(server, *command)
    assert path.read_bytes() == damaged

    report = server.operate("repair")
    assert f"Lost events: 1, at the sequences {sequence}." in report
    assert f"vulcan.events.workload.acme.{history.ids[2]}" in report
    assert [each.read_bytes() for each in (server.data / "damaged").iterdir()] == [damaged]
    [prefix] = re.findall(r"tables (\w+)_\*", report)
    with closing(sqlite3.connect(server.directory / "vulcan.db")) as database:
        assert database.execute(f"SELECT COUNT(*) FROM {prefix}_workloads").fetchone() == (WORKLOADS,)

    with server:
        assert history.survivors(server) == [number for number in range(WORKLOADS) if number != 2]
        assert history.key_statuses(server) == [200, 401]
        assert server.run("bash", "echo new", headers=bearer(history.key))["stdout"] == "new\n"
        assert "repairs record 1 lost events, which left 2 without effect" in server.operate("audit", "verify")
        assert "another Vulcan server is using" in refusal(server, "repair")
    assert "The log is not damaged." in server.operate("repair")


def test_a_destroyed_revocation_is_made_again_and_other_keys_stay(server, history):
    destroy_the_revocation(server)
    assert "because its revocation was lost" in server.operate("repair")
    with server:
        assert history.key_statuses(server) == [200, 401]


def test_without_a_mark_every_key_that_a_lost_event_may_have_revoked_is_revoked(server, history):
    delete_the_mark(server)
    destroy_the_revocation(server)
    assert server.operate("repair").count("a lost event may have revoked it") == 2
    with server:
        assert history.key_statuses(server) == [401, 401]


def test_losing_every_key_does_not_open_the_server(server):
    damage.block(server.data).write_bytes(b"")
    assert "authentication stays on" in server.operate("repair")
    with server:
        assert server.http.get("/v1/stats").status_code == 401


@pytest.mark.parametrize("witness", ["the mark", "the views"])
def test_a_file_that_was_cut_short_is_refused_and_no_sequence_is_used_twice(server, history, witness):
    path = damage.block(server.data)
    spans = damage.record_spans(path)
    _, start, _ = damage.record_with(path, "workload.submitted", history.ids[3])
    path.write_bytes(path.read_bytes()[:start])
    # Only one witness is left that knows how far the log had reached.
    if witness == "the views":
        delete_the_mark(server)
    else:
        delete_the_views(server)

    for command in (["serve"], ["projections", "rebuild"]):
        assert "the log has gone backwards" in refusal(server, *command)
    server.operate("repair")
    key = server.new_key("acme")
    with server:
        assert history.key_statuses(server)[1] == 401
        ran = server.run("bash", "echo new", headers=bearer(key))
        assert server.get("/v1/stats", headers=bearer(key))["by_status"] == {"completed": 4}
        first = server.get(f"/v1/workloads/{ran['id']}/events", headers=bearer(key))["events"][0]
        # The mark may be a second behind the log, so only the views know every sequence that was used.
        if witness == "the views":
            assert first["sequence"] > len(spans)
        server.operate("audit", "verify")


def test_damaged_output_and_blobs_cost_only_themselves(server, history):
    output = damage.block(server.data, "VULCAN_LOGS")
    _, _, end = damage.record_with(output, history.ids[1])
    damage.flip_bit(output, end - 20)
    # This is within the first workload's program.
    damage.flip_bit(damage.block(server.data, "OBJ_VULCAN_BLOBS"), 2000)
    assert "`vulcan repair`" in refusal(server, "serve")
    assert f"vulcan.logs.acme.{history.ids[1]}" in server.operate("repair")
    with server:
        assert history.survivors(server) == [number for number in range(WORKLOADS) if number != 1]
        server.http.headers.update(bearer(history.key))
        programs = [server.http.get(f"/v1/workloads/{each}/program").status_code for each in history.ids]
        assert programs == [410, *[200] * (WORKLOADS - 1)]


def test_a_flipped_size_loses_nothing(server, history):
    path = damage.block(server.data)
    original = path.read_bytes()
    # A record begins with its size.
    last_record_start = damage.record_spans(path)[-1][0]
    damage.flip_bit(path, last_record_start + 2)
    assert "`vulcan repair`" in refusal(server, "serve")
    assert "nothing was lost" in server.operate("repair")
    assert path.read_bytes() == original


def test_a_server_stops_when_its_own_nats_cuts_the_log_and_postgres_keeps_the_rest(directory, postgres):
    with Nats(directory) as nats:
        settings = {"nats_url": f"nats://127.0.0.1:{nats.port}", "database_url": postgres.new_database(), "pool_mb": 0}
        with Server(directory, **settings) as server:
            history = History(server)
            nats.kill()
            path = damage.block(directory / "nats")
            _, _, end = damage.record_with(path, "workload.submitted", history.ids[3])
            damage.flip_bit(path, end - 100)
            nats.start()

            def ended():
                return server.process.status() == "zombie"

            until(lambda: "gone backwards" in server.http.get("/readyz").text, what="the refusal")
            assert history.key_statuses(server) == [503, 503]
            until(ended, 60, "the server's end")
            assert server.stop() == 1
            assert "`vulcan repair`" in server.log_text()

        assert "the log has gone backwards" in refusal(server, "serve")
        assert "because its revocation was lost" in server.operate("repair")
        key = server.new_key("acme")
        with server:
            assert history.key_statuses(server)[1] == 401
            assert server.run("bash", "echo new", headers=bearer(key))["stdout"] == "new\n"
            server.operate("audit", "verify")
