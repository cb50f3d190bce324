"""The streams of /v1: a workload's lines, and a tenant's events."""

import json
import socket
from itertools import islice

import pytest

from tests.support.server import Server
from tests.support.waiting import until


def test_logs_are_live_from_the_first_line_and_end_with_the_workload(server):
    workload_id = server.queue("bash", "echo one; sleep 0.1; echo two >&2; printf unended; sleep 60")
    server.until_printed(workload_id, "unended")
    with server.stream(f"/v1/workloads/{workload_id}/logs") as events:
        assert [next(events), next(events)] == [("", "0", "one"), ("", "1", "two")]
        server.http.delete(f"/v1/workloads/{workload_id}")
        assert list(events) == [("", "2", "unended")]


@pytest.fixture(scope="module")
def finished_logs(server):
    """Return the path of the logs of a workload that has printed three lines and finished."""
    workload_id = server.run("bash", r"printf 'a\n\nc\r\n'")["id"]
    return f"/v1/workloads/{workload_id}/logs"


def test_a_finished_workloads_stream_is_empty(server, finished_logs):
    empty = server.http.get(finished_logs)
    assert (empty.status_code, empty.text) == (200, "")
    headers = [empty.headers[name] for name in ("content-type", "cache-control", "connection")]
    assert headers == ["text/event-stream", "no-cache", "keep-alive"]


def test_a_finished_workloads_lines_are_replayed_from_a_given_line(server, finished_logs):
    replay = "id: 0\ndata: a\n\nid: 1\ndata: \n\nid: 2\ndata: c\n\nevent: done\ndata: completed\n\n"
    assert server.http.get(f"{finished_logs}?from=0").text == replay
    assert [event.data for event in server.streamed(f"{finished_logs}?from=2")] == ["c", "completed"]


def test_last_event_id_wins_over_from(server, finished_logs):
    resumed = server.streamed(f"{finished_logs}?from=0", headers={"Last-Event-ID": "1"})
    assert [event.data for event in resumed] == ["c", "completed"]


def test_history_has_the_specified_shape(server):
    held = server.hold()
    assert server.get(f"/v1/workloads/{held}/logs/history") == {"workload_id": held, "lines": []}
    ran = server.run("bash", "seq 0 9 >&2")["id"]
    [line] = server.get(f"/v1/workloads/{ran}/logs/history?from=4&limit=1")["lines"]
    assert line.pop("created_at").endswith("Z")
    assert line == {"seq": 4, "line": "4", "stream": "stderr", "attempt": 1}


def test_a_silent_stream_has_heartbeats(server):
    with server.http.stream("GET", f"/v1/workloads/{server.hold()}/logs") as response:
        assert next(response.iter_lines()).startswith(":")
    with server.http.stream("GET", "/v1/events", headers={"X-Tenant-ID": "silent"}) as response:
        place, _, heartbeat = islice(response.iter_lines(), 3)
        assert place.startswith("id: ")
        assert heartbeat.startswith(":")


def test_a_reader_that_stalls_past_the_write_timeout_loses_no_line(directory):
    with Server(directory, write_timeout_s=0.2) as server:
        workload_id = server.hold("bash", "seq 0 599999; sleep 1")
        with server.stream(f"/v1/workloads/{workload_id}/logs") as events:
            server.http.post(f"/v1/workloads/{workload_id}/start")
            assert server.workload(workload_id, wait=60)["status"] == "completed"
            assert [(event.id, event.data) for event in events] == [(str(n), str(n)) for n in range(600_000)]


def test_the_event_stream_is_live_filtered_resumable_and_per_tenant(server):
    mine = {"X-Tenant-ID": "watcher"}
    earlier = server.run("bash", "true", headers=mine)["id"]
    with server.stream("/v1/events?kind=workload&type=workload.completed,workload.failed", headers=mine) as events:
        server.run("bash", "true")
        later = server.run("bash", "false", headers=mine)["id"]
        live = next(events)
    event = json.loads(live.data)
    assert (event["type"], event["aggregate"], event["sequence"]) == ("workload.failed", later, int(live.id))
    with server.stream("/v1/events?from=0", headers=mine) as events:
        replayed = [next(events) for _ in range(6)]
    assert [json.loads(each.data)["aggregate"] for each in replayed] == [earlier] * 3 + [later] * 3
    with server.stream("/v1/events", headers=mine | {"Last-Event-ID": replayed[4].id}) as events:
        assert next(events) == live


def test_open_streams_are_bounded_and_a_closed_one_makes_room(directory):
    with Server(directory, max_streams=1) as server:
        with socket.create_connection(("127.0.0.1", server.port)) as first:
            first.sendall(b"GET /v1/events HTTP/1.1\r\nHost: localhost\r\n\r\n")
            assert b" 200 " in first.recv(4096)
            refused = server.http.get("/v1/events")
            assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
        finished = server.run("node", "")["id"]
        until(lambda: server.http.get(f"/v1/workloads/{finished}/logs").status_code == 200)
