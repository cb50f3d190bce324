"""The tools on the log: events, audit, rebuild, backup, rerun, retention and consumers."""

import asyncio
import json
import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import aclosing, closing
from pathlib import Path

import nats
import pytest

import vulcan_events
from tests.support.server import VULCAN, Server, environment
from tests.support.services import IDLES, Services
from tests.support.waiting import until
from vulcan_events.log import open_log

TWO_SECONDS_IN_DAYS = 2 / 86400


@pytest.fixture
def own(directory):
    """Yield a server for one test alone. Its four events are of the workload `ran` and the held workload `held`."""
    with Server(directory, pool_mb=0) as server:
        server.ran = server.run("bash", "seq 30000; echo kept > out/a", labels={"a": "b"}, input="x" * 50_000)["id"]
        server.held = server.hold(headers={"X-Tenant-ID": "other"})
        server.get("/v1/stats")
        yield server


def nats_url(server):
    return (server.data / "nats-url").read_text().strip()


def everything(server, workload_id):
    """Return all that the views say of a workload."""
    paths = [f"/v1/workloads/{workload_id}{part}" for part in ("", "/logs/history", "/events", "/artifacts/a")]
    return [server.http.get(path).text for path in (*paths, "/v1/workloads?label=a=b", "/v1/stats")]


def test_events_are_filtered_followed_and_shown_as_they_were(own):
    def types(*options):
        lines = own.operate("events", *options).splitlines()
        return [json.loads(line)["type"].removeprefix("workload.") for line in lines]

    assert types("--id", own.ran, "--from", 2) == ["started", "completed"]
    assert types("--tenant", "other", "--kind", "workload") == ["submitted"]

    command = [VULCAN, "events", "--follow", "--type", "workload.completed"]
    with subprocess.Popen(command, env=environment(own.directory), stdout=subprocess.PIPE) as following:
        assert json.loads(following.stdout.readline())["sequence"] == 3
        later = own.run("bash", "")["id"]
        assert json.loads(following.stdout.readline())["aggregate"] == later
        following.kill()

    # An earlier state can be shown with no server running.
    started_at = own.workload(own.ran)["started_at"]
    own.stop()
    then = json.loads(own.operate("audit", "show", own.ran, "--at", started_at))
    assert then["state"]["status"] == "running"
    assert len(then["events"]) == 2
    assert "nothing with the id" in own.command("audit", "show", "a.*").stderr


async def test_verify_is_clean_and_then_names_each_kind_of_damage_until_a_rebuild(own):
    assert own.operate("audit", "verify").startswith("no problems in 4 events, 2 workloads")
    with closing(sqlite3.connect(own.directory / "vulcan.db", isolation_level=None)) as database:
        database.executescript("""
            UPDATE workloads SET state = replace(state, '"exit_code":0', '"exit_code":7');
            DELETE FROM workloads WHERE tenant = 'other';
            UPDATE output_chunks SET chunk = x'00' WHERE sequence = 1;
            UPDATE workload_counts SET duration_ms = -1;
        """)
    report = own.command("audit", "verify")
    assert report.returncode == 1
    for finding in ("exit_code=7", f"{own.held} of other: missing", "chunk 1 differs", "says 1, but", "milliseconds"):
        assert finding in report.stdout
    own.operate("projections", "rebuild")
    own.operate("audit", "verify")

    # An illegal event is damage that no rebuild removes.
    started = own.get(f"/v1/workloads/{own.ran}/events")["events"][1]
    async with await nats.connect(nats_url(own)) as client:
        await client.jetstream().publish(f"vulcan.events.workload.default.{own.ran}", json.dumps(started).encode())
    assert f"{own.ran} of default: sequence 5 is illegal" in own.command("audit", "verify").stdout


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_rebuild_under_load_costs_no_read(directory, request, database):
    url = request.getfixturevalue("postgres").new_database() if database == "postgres" else ""
    done = threading.Event()

    def work():
        count = 0
        while not done.is_set():
            assert server.run("bash", f"echo {count}")["stdout"] == f"{count}\n"
            count += 1
            assert server.get("/v1/stats")["by_status"] == {"completed": count}
        return count

    with Server(directory, database_url=url) as server, ThreadPoolExecutor() as pool:
        working = pool.submit(work)
        try:
            for _ in range(2):
                assert " events" in server.command("projections", "rebuild").stderr
            server.operate("audit", "verify")
        finally:
            done.set()
        assert working.result() > 0


def test_a_rebuild_moves_the_views_to_postgres(own, postgres):
    before = everything(own, own.ran)
    url = postgres.new_database()
    own.operate("projections", "rebuild", VULCAN_DATABASE_URL=url)
    assert "not in the views yet" not in own.operate("audit", "verify", VULCAN_DATABASE_URL=url)
    own.stop()
    with Server(own.directory, database_url=url) as moved:
        assert everything(moved, own.ran) == before


def test_a_backup_restores_whole_and_only_where_nothing_is_lost(own, scratch):
    before = everything(own, own.ran)
    file = own.directory / "backup.zip"
    own.operate("backup", file)
    assert "already holds events" in own.command("restore", file).stderr
    with scratch() as elsewhere:
        restored = Server(elsewhere)
        damaged = bytearray(file.read_bytes())
        damaged[len(damaged) // 2] ^= 1
        (elsewhere / "damaged").write_bytes(damaged)
        assert restored.command("restore", elsewhere / "damaged").returncode == 1
        restored.operate("restore", file)
        with restored:
            assert everything(restored, own.ran) == before
            assert "no difference" in restored.operate("rerun", own.ran, "--diff", VULCAN_URL=restored.url)


def test_a_database_from_after_a_restored_backup_is_rebuilt_and_not_repaired(own):
    file = own.directory / "backup.zip"
    own.operate("backup", file)
    own.run("bash", "echo after the backup")
    own.stop()
    shutil.rmtree(own.data)
    own.operate("restore", file)
    assert "run `vulcan projections rebuild`" in own.command("serve").stderr
    own.operate("projections", "rebuild")
    with own:
        assert own.get("/v1/stats")["total"] == 1


def test_rerun_shows_what_differs(server):
    workload_id = server.run("python", "import os; print('same'); print(os.urandom(9).hex())")["id"]
    report = server.command("rerun", workload_id, "--diff", VULCAN_URL=server.url)
    assert report.returncode == 1
    starts = [line[: len("-stdout:")] for line in report.stdout.splitlines() if "stdout" in line]
    assert starts[:3] == [" stdout:", "-stdout:", "+stdout:"]


def test_retention_drops_output_and_blobs_and_keeps_history(directory):
    with Server(directory, retention_days=TWO_SECONDS_IN_DAYS) as server:
        workload = server.run("bash", "echo hi; echo a > out/a")
        assert workload["stdout"] == "hi\n"
        assert workload["output_expired"] is False
        until(lambda: server.workload(workload["id"])["output_expired"])
        until(lambda: server.http.get(f"/v1/workloads/{workload['id']}/artifacts/a").status_code == 410)
        server.operate("projections", "rebuild")
        assert server.workload(workload["id"])["status"] == "completed"
        assert server.run("bash", "echo new")["stdout"] == "new\n"
        server.operate("audit", "verify")


async def test_retention_spares_the_blobs_of_what_may_still_run(directory):
    # A program of this size is stored as a blob.
    padding = "\n#" + "x" * 40_000
    definition = {
        "name": "later",
        "files": [{"name": "in", "content": "from the workflow"}, {"name": "copied"}],
        "jobs": [{"name": "copy", "command": "cat in > copied", "input_files": ["in"], "output_files": ["copied"]}],
    }
    with Server(directory, retention_days=TWO_SECONDS_IN_DAYS) as server:
        services = Services(server, "default")
        services.deploy("large", IDLES + padding)
        held = server.hold("bash", "wc -c" + padding, stdin="open")
        server.http.post(f"/v1/workloads/{held}/input?close=true", content=padding)
        created = server.http.post("/v1/workflows?run=false", json=definition).json()
        workflow = f"/v1/workflows/{created['id']}"
        finished = server.run("bash", "true" + padding)["id"]
        until(lambda: server.http.get(f"/v1/workloads/{finished}/program").status_code == 410)

        # The finished workload's blob has expired, and those that are older can still be used.
        server.http.post(f"/v1/workloads/{held}/start")
        assert server.workload(held, wait=60)["status"] == "completed"
        server.http.post(f"{workflow}/run")
        assert server.get(f"{workflow}?wait=60")["status"] == "completed"
        until(lambda: server.sleeping(9000))[0].kill()
        services.until("large", status="running", restarts=1)
        until(lambda: server.sleeping(9000))

        # Once nothing can run any more, every blob goes.
        services.delete_all()
        async with open_log(nats_url(server)) as log, asyncio.timeout(30):
            while (await log.blobs.stream.info()).messages:
                await asyncio.sleep(0.1)


async def test_a_subscription_is_typed_filtered_and_resumes(own):
    async def take(count, name="mine", **filters):
        async with aclosing(vulcan_events.subscribe(nats_url(own), name, **filters)) as deliveries:
            return [await asyncio.wait_for(anext(deliveries), 20) for _ in range(count)]

    assert [each.sequence for each in await take(3) + await take(2)] == [1, 2, 3, 3, 4]
    [ended] = await take(1, "endings", tenant="default", types=["workload.completed"])
    assert ended.event.aggregate == own.ran
    assert ended.fact.result.exit_code == 0


def test_the_example_consumer_reads_outcomes(own):
    example = Path(__file__).parents[3] / "examples/outcomes.py"
    with subprocess.Popen([sys.executable, example], cwd=own.directory, stdout=subprocess.PIPE, text=True) as consumer:
        assert consumer.stdout.readline().split()[:3] == ["default", own.ran, "workload.completed"]
        failed = own.run("bash", "false")["id"]
        assert consumer.stdout.readline().split()[1:3] == [failed, "workload.failed"]
        consumer.kill()
