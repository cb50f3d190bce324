"""The limits on each tenant: running work, queued work, requests, streams and failed logins."""

import json
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.credentials import SECRET, basic, bearer, htpasswd_line, token
from tests.support.server import Server
from tests.support.waiting import until
from tests.support.workflows import Torc, finished


def of(tenant):
    """Return the headers of a request from this tenant."""
    return {"X-Tenant-ID": tenant}


@pytest.fixture(scope="module")
def limited(scratch):
    with scratch() as path, Server(path, tenant_max_mem_mb=1000, tenant_max_streams=2, max_queued=30) as server:
        yield server


def test_a_tenant_at_its_quota_waits_while_others_run_and_a_change_applies_at_once(limited):
    def statuses():
        return limited.get("/v1/stats", headers=of("slow"))["by_status"]

    limited.operate("quotas", "set", "slow", "--running", "1", "--cpus", "3")
    ids = [limited.queue("bash", "sleep 60", headers=of("slow")) for _ in range(3)]
    assert limited.run("bash", "", headers=of("other"))["status"] == "completed"
    until(lambda: statuses() == {"running": 1, "pending": 2})
    assert limited.metrics()["vulcan_queue_depth",] == 2
    limited.operate("quotas", "set", "slow", "--running", "default")
    until(lambda: statuses() == {"running": 3})
    rows = {row.pop("tenant"): row for row in json.loads(limited.operate("quotas", "list", "--json"))}
    assert rows["slow"] == rows["*"] | {"cpus": 3}
    for each in ids:
        limited.http.delete(f"/v1/workloads/{each}", headers=of("slow"))


def test_work_that_could_never_fit_the_quota_is_refused(limited):
    assert "quota of 1000 MB" in limited.post("/v1/workloads", 400, "bash", "", resources={"mem_mb": 1001})["error"]


def test_a_job_that_could_never_fit_the_quota_fails_its_workflow(limited):
    built = Torc(limited.http)
    built.job("large", resource_requirements_id=built.add("resource_requirements", name="r", memory="2g"))
    state = finished(limited.http, limited.http.post(f"/v1/workflows/{built.id}/run").json())
    assert state["status"] == "failed"
    assert "quota of 1000 MB" in state["jobs"]["large"]["error"]


def test_racing_requests_do_not_pass_the_queue_bound(limited):
    def hold(_):
        return limited.http.post("/v1/workloads", json={"runtime": "bash"}, headers=of("racer")).status_code

    with ThreadPoolExecutor(16) as pool:
        statuses = list(pool.map(hold, range(80)))
    assert (statuses.count(201), statuses.count(429)) == (30, 50)


def test_requests_are_limited_for_each_tenant(limited):
    limited.operate("quotas", "set", "busy", "--requests-per-minute", "3")
    answers = [limited.http.get(path, headers=of("busy")) for path in ("/v1/stats", "/v1/workloads/x") * 2]
    shown = [(each.status_code, each.headers["x-ratelimit-remaining"]) for each in answers]
    assert shown == [(200, "2"), (404, "1"), (200, "0"), (429, "0")]
    refused = answers[-1].headers
    assert refused["x-ratelimit-limit"] == "3"
    assert 0 < int(refused["retry-after"]) <= 60
    assert int(refused["x-ratelimit-reset"]) == pytest.approx(time.time() + int(refused["retry-after"]), abs=5)
    assert limited.http.get("/v1/stats", headers=of("other")).status_code == 200
    assert limited.http.get("/healthz", headers=of("busy")).status_code == 200


def test_one_tenant_cannot_take_all_the_streams(limited):
    def opens(tenant):
        with limited.http.stream("GET", "/v1/events", headers=of(tenant)) as answer:
            return answer.status_code

    with limited.stream("/v1/events", headers=of("greedy")), limited.stream("/v1/events", headers=of("greedy")):
        assert opens("greedy") == 429
        assert opens("other") == 200
    until(lambda: opens("greedy") == 200)


def test_failed_logins_are_limited_without_locking_others_out(directory):
    def status(headers):
        return server.http.get("/v1/stats", headers=headers).status_code

    (directory / "users").write_text(htpasswd_line("ann", "right") + htpasswd_line("bob", "right"))
    with Server(directory, jwt_secret=SECRET, htpasswd_file="users", failed_logins_per_minute=5) as server:
        assert [status(basic(user, "right")) for user in ("ann", "bob")] == [200, 200]
        assert [status(basic("ann", guess)) for guess in "abcdefg"] == [401] * 5 + [429] * 2
        refused = server.http.get("/v1/stats", headers=bearer("guess"))
        assert refused.status_code == 429
        assert "retry-after" in refused.headers
        assert status(basic("ann", "right")) == 429
        assert status(basic("bob", "right")) == 200
        assert status(bearer(token())) == 200
