"""Nodes that stall, nodes that are gone, and a leader of NATS that is cut off."""

import asyncio
import json
import signal
from contextlib import ExitStack

import psutil
import pytest

from tests.faults.cluster import start_nats_cluster, url_of
from tests.support.nats import Nats
from tests.support.server import Server
from tests.support.services import Services
from tests.support.waiting import until
from vulcan.scheduler.bookmark import BOOKMARK, Bookmark
from vulcan_events.log import open_log
from vulcan_events.log.errors import LogUnavailable

# The server's Python loads this at its start. Its signal handlers run in the thread of the event loop.
STALL_ON_SIGNAL = "import signal, time; signal.signal(signal.SIGUSR1, lambda *_: time.sleep(5))"


def test_a_stalled_event_loop_keeps_its_lease_and_shows_in_the_metrics(directory):
    (directory / "sitecustomize.py").write_text(STALL_ON_SIGNAL)
    with Server(directory, lease_s=2, variables={"PYTHONPATH": str(directory)}) as server:
        services = Services(server, "acme")
        services.deploy("web")
        running = server.queue("bash", "echo up; sleep 100", resources={"timeout_s": 100})
        server.until_printed(running, "up")
        server.process.send_signal(signal.SIGUSR1)
        until(lambda: "the event loop stalled" in server.log_text())
        assert server.run("bash", "sleep 1; echo after")["stdout"] == "after\n"
        assert server.event_types(running) == ["submitted", "started"]
        assert services.history("web") == ["deployed", "started"]
        metrics = server.metrics()
        bucket = "vulcan_event_loop_lag_seconds_bucket"
        assert metrics[bucket, "+Inf"] > metrics[bucket, "2.5"]


@pytest.fixture
def gone_executor(scratch):
    """Yield a function that starts a server whose only executor is then killed, and returns it and that node's id."""
    with ExitStack() as stack:

        def start(**settings):
            roles = ("api", "scheduler", "projector")
            server = stack.enter_context(Server(stack.enter_context(scratch()), roles=roles, **settings))
            nats_url = (server.data / "nats-url").read_text()
            with Server(stack.enter_context(scratch()), roles=["executor"], nats_url=nats_url, lease_s=2) as executor:
                node_id = (executor.data / "node-id").read_text().strip()
                assert "is alive" in server.command("nodes", "forget", node_id).stderr
                executor.stop(signal.SIGKILL)
            return server, node_id

        yield start


def test_work_for_a_node_that_is_gone_waits_until_the_node_is_forgotten(gone_executor):
    server, node_id = gone_executor()
    until(lambda: server.get("/v1/nodes")["nodes"][0]["status"] == "lost")
    waiting = server.queue("bash", "true")
    assert [each["id"] for each in json.loads(server.operate("nodes", "--json", VULCAN_URL=server.url))] == [node_id]
    assert server.workload(waiting)["status"] == "pending"

    server.operate("nodes", "forget", node_id)
    failed = server.workload(waiting, wait=30)
    assert (failed["status"], failed["reason"]) == ("failed", "setup")
    assert "no node is left" in failed["error"]
    assert server.get("/v1/nodes") == {"nodes": []}
    assert "no node offers" in server.post("/v1/workloads/async", 400, "bash", "true")["error"]
    assert "no node has the id" in server.command("nodes", "forget", node_id).stderr


def test_a_node_that_stays_away_is_forgotten_by_itself(gone_executor):
    server, _ = gone_executor(forget_nodes_after_s=3)
    assert server.workload(server.queue("bash", "true"), wait=60)["reason"] == "setup"
    until(lambda: server.get("/v1/nodes") == {"nodes": []})


async def test_a_bookmark_past_the_end_of_the_log_does_not_strand_new_work(directory):
    with Nats(directory) as nats:
        url = url_of(nats)
        async with open_log(url) as log:
            await log.bookmarks.set(BOOKMARK, Bookmark(replay_after=90))
        with Server(directory, nats_url=url) as server:
            assert server.run("bash", "echo ran")["stdout"] == "ran\n"
            assert "bookmark is past the end" in server.log_text()


async def test_a_leader_that_is_cut_off_stops_answering_reads_before_it_steps_down(directory):
    with ExitStack() as stack:
        servers = start_nats_cluster(directory, stack)
        until(lambda: all(server.ask("/healthz") for server in servers), 60)
        async with open_log(url_of(*servers), replicas=3) as log:
            leader_name = (await log.events.stream.describe("STREAM.INFO"))["cluster"]["leader"]
        [leader] = [server for server in servers if server.name == leader_name]
        followers = [server for server in servers if server is not leader]

        async with open_log(url_of(leader)) as log:
            for follower in followers:
                psutil.Process(follower.process.pid).suspend()
            with pytest.raises(LogUnavailable, match="is cut off from its replicas"):  # noqa: PT012
                for _ in range(300):
                    await log.keys.find("acme", "0123456789ab")
                    await asyncio.sleep(0.05)
            with pytest.raises(LogUnavailable):
                await log.events.head()
