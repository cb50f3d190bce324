"""When workloads run: priorities, fair shares, start times, retries and the bound on the queue."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.support.server import Server
from tests.support.waiting import until


@pytest.fixture(scope="module")
def narrow(scratch):
    """Yield a small server that runs one workload at a time."""
    with scratch() as path, Server(path, max_concurrency=1, node_cpus=2, node_mem_mb=512, max_queued=40) as server:
        yield server


def test_priority_and_fair_shares_decide_the_order(narrow):
    other = {"X-Tenant-ID": "other"}
    blocker = narrow.queue("bash", "echo up; sleep 60")
    narrow.until_printed(blocker, "up")
    usual = [narrow.queue("bash", "") for _ in range(3)]
    urgent = narrow.queue("bash", "", priority=9)
    theirs = narrow.queue("bash", "", priority=0, headers=other)
    narrow.http.delete(f"/v1/workloads/{blocker}")
    workloads = [narrow.workload(each, wait=60) for each in (*usual, urgent)]
    workloads.append(narrow.get(f"/v1/workloads/{theirs}?wait=60", headers=other))
    workloads.sort(key=lambda each: each["started_at"])
    assert [each["id"] for each in workloads] == [theirs, urgent, *usual]


def test_a_workload_waits_for_its_time(server):
    not_before = datetime.now(UTC) + timedelta(seconds=0.7)
    workload = server.run("bash", "", not_before=not_before.isoformat())
    assert datetime.fromisoformat(workload["not_before"]) == not_before
    assert datetime.fromisoformat(workload["started_at"]) >= not_before


def test_a_failure_is_retried_after_its_pause(server):
    workload = server.run("bash", "echo try; exit 3", retry={"max_attempts": 3, "delay_s": 0.2})
    assert (workload["status"], workload["attempt"], workload["stdout"]) == ("failed", 3, "try\n")
    events = server.get(f"/v1/workloads/{workload['id']}/events")["events"]
    types = [each["type"].removeprefix("workload.") for each in events]
    assert types == ["submitted", "started", "retrying", "started", "retrying", "started", "failed"]
    times = [datetime.fromisoformat(each["time"]) for each in events]
    first_pause = times[3] - times[2]
    second_pause = times[5] - times[4]
    assert first_pause.total_seconds() >= 0.19
    assert second_pause.total_seconds() >= 0.39


def test_a_workload_can_be_killed_between_attempts(server):
    workload_id = server.queue("bash", "echo once; false", retry={"max_attempts": 2, "delay_s": 600})
    until(lambda: "retrying" in server.event_types(workload_id))
    killed = server.http.delete(f"/v1/workloads/{workload_id}").json()
    assert (killed["status"], killed["stdout"]) == ("killed", "once\n")


@pytest.mark.parametrize("resources", [{"cpus": 3}, {"mem_mb": 513}])
def test_work_that_no_node_could_fit_is_refused_with_the_reason(narrow, resources):
    assert "nodes have 2 CPUs and 512 MB" in narrow.post("/v1/workloads", 400, "bash", "", resources=resources)["error"]


def test_a_full_queue_answers_429_to_its_tenant_only(narrow):
    def batch(count, **headers):
        later = [{"runtime": "bash", "not_before": "2999-01-01T00:00:00Z"}] * count
        return narrow.http.post(
            "/v1/workloads/batch", json={"workloads": later}, headers={"X-Tenant-ID": "full"} | headers
        )

    key = {"Idempotency-Key": "k"}
    accepted = batch(39, **key)
    refused = batch(2)
    assert accepted.status_code == 202
    assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
    # The queue has room for 40, and a repeated request takes none of it.
    assert batch(1).status_code == 202
    assert batch(1).status_code == 429
    assert batch(39, **key).status_code == 202
    assert narrow.run("bash", "")["status"] == "completed"
    narrow.http.delete(f"/v1/workloads/{accepted.json()['workloads'][0]['id']}", headers={"X-Tenant-ID": "full"})
    assert batch(1).status_code == 202
