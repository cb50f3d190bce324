"""The job-queue contract: what is refused, rate limits, and what each credential may see."""

import base64
import json
from datetime import UTC, datetime

import pytest
from litestar import Litestar, get
from litestar.testing import TestClient
from websockets.exceptions import ConnectionClosed

from tests.support.credentials import bearer, token
from tests.support.sandboxes import connect_as
from tests.support.workers import JOBS, Worker, code_of
from vulcan.api.http import deprecation
from vulcan.api.http.middleware import Observe


def test_a_missing_field_has_the_contracts_code(queue):
    missing = (400, "VALIDATION_MISSING_FIELD")
    assert code_of(queue.http.get(f"{JOBS}/queue")) == missing
    assert code_of(queue.http.post(f"{JOBS}/{queue.taken()}/acknowledge", json={})) == missing


def test_an_invalid_value_has_the_contracts_code(queue):
    invalid = (400, "VALIDATION_INVALID_PARAMS")
    job = queue.taken()
    for query in ("limit=0", "priority=11", "types=cron"):
        assert code_of(queue.http.get(f"{JOBS}/queue?orchestratorId=e&{query}")) == invalid
    assert code_of(queue.worker.status(job, "asleep")) == invalid
    assert code_of(queue.worker.complete(job, artifacts={"files": [{"name": "../x", "content": ""}]})) == invalid


def test_an_unknown_id_and_a_local_workload_are_no_jobs(queue, server):
    for job in ("none", server.hold(headers=queue.http.headers)):
        assert code_of(queue.worker.acknowledge(job)) == (404, "RESOURCE_NOT_FOUND")


def test_another_version_of_the_api_is_not_acceptable(queue):
    refused = queue.http.get(f"{JOBS}/queue", headers={"Accept": "application/json; version=2"})
    assert code_of(refused) == (406, "VALIDATION_INVALID_PARAMS")


def test_each_worker_has_its_own_rate_limit_on_polls(queue):
    accept = {"Accept": "application/json; version=1"}
    polls = [queue.http.get(f"{JOBS}/queue?orchestratorId=eager", headers=accept) for _ in range(61)]
    assert [each.headers["x-ratelimit-limit"] for each in polls[:2]] == ["60", "60"]
    assert [each.headers["x-ratelimit-remaining"] for each in polls[:2]] == ["59", "58"]
    assert code_of(polls[-1]) == (429, "RATE_LIMIT_EXCEEDED")
    assert "retry-after" in polls[-1].headers
    assert queue.worker.poll() == []


def test_a_429_reports_only_the_limit_that_was_reached(queue, server):
    server.operate("quotas", "set", queue.http.headers["x-tenant-id"], "--requests-per-minute", "5000")
    report = {"orchestratorId": "eager", "status": "healthy"}
    *_, refused = [queue.http.post("/api/internal/orchestrator/health", json=report) for _ in range(61)]
    assert refused.status_code == 429
    assert refused.headers.get_list("x-ratelimit-limit") == ["60"]
    assert refused.headers.get_list("x-ratelimit-remaining") == ["0"]


def test_status_updates_and_logs_have_rate_limits_of_their_own(queue):
    job = queue.taken()
    assert queue.worker.status(job, "running").headers["x-ratelimit-limit"] == "600"
    assert queue.worker.log(job).headers["x-ratelimit-limit"] == "1000"


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"runtime": "go"}, "valid: bash"),
        ({"args": ["a"], "input": "b"}, "cannot have args, input"),
        ({"runtime": "http"}, "takes `http`"),
        ({"runtime": "http", "http": {"url": "file:///etc/passwd"}}, "http.url"),
        ({"runtime": "http", "http": {"url": "http://a.test", "headers": {"A": "b\r\nC: d"}}}, "http.headers"),
        ({"resources": {"cpuLimit": 0}}, "above 0"),
        ({"resources": {"cpus": 1e300}}, "resources.cpus must be from"),
        ({"resources": {"disk_mb": 0}}, "disk_mb must be from 1"),
        ({"resources": {"mem_mb": 64, "memoryLimit": 1 << 26}}, "give only one"),
        ({"queue": "local", "resources": {"cpus": 0.5}}, '"queue": "remote"'),
        ({"queue": "local", "resources": {"diskLimit": 1}}, '"queue": "remote"'),
        ({"target": {"type": "server"}}, "serverDetails"),
        ({"queue": "local", "runtime": "http"}, '"queue": "remote"'),
    ],
)
def test_a_job_that_no_worker_could_run_as_asked_is_refused(queue, fields, cause):
    assert cause in queue.post(**fields).json()["error"]


def test_a_health_report_shows_in_its_tenants_nodes(queue, server):
    report = {"orchestratorId": "far.away", "status": "degraded", "version": "1.0.0", "metrics": {"activeJobs": 2}}
    assert queue.http.post("/api/internal/orchestrator/health", json=report).headers["x-ratelimit-limit"] == "60"
    [shown] = [each for each in queue.http.get("/v1/nodes").json()["nodes"] if each["role"] == "remote_worker"]
    assert shown["status"] == "ready"
    assert shown["health"]["status"] == "degraded"
    assert shown["health"]["metrics"] == {"activeJobs": 2}
    assert "far" not in server.http.get("/v1/nodes").text


def test_only_the_tenants_own_worker_gets_its_ssh_key(guarded):
    details = {
        "host": "h.test",
        "username": "u",
        "privateKey": "-----BEGIN the private part",
        "passphrase": "the passphrase",
    }
    body = {"queue": "remote", "runtime": "bash", "target": {"serverDetails": details}}
    job = guarded.http.post("/v1/workloads/async", json=body, headers=bearer(token("keyed"))).json()["id"]
    ours = Worker(guarded.client(headers=bearer(guarded.new_key("keyed", "--scope", "worker"))))
    theirs = Worker(guarded.client(headers=bearer(guarded.new_key("else", "--scope", "worker"))))
    given = ours.poll()[0]["execution"]["target"]["serverDetails"]
    assert base64.b64decode(given["privateKey"]).decode() == details["privateKey"]
    assert (given["passphrase"], given["port"]) == ("the passphrase", 22)
    assert theirs.poll() == []
    assert code_of(theirs.acknowledge(job)) == (404, "RESOURCE_NOT_FOUND")
    stored = guarded.stored_bytes()
    clear_texts = (b"the private part", b"the passphrase", given["privateKey"].encode())
    assert [each for each in clear_texts if each in stored] == []


def test_a_bad_credential_has_the_contracts_code(guarded):
    credentials = {
        "AUTH_INVALID_TOKEN": "x",
        "AUTH_EXPIRED_TOKEN": token(exp=1),
        "AUTHZ_INSUFFICIENT_PERMISSIONS": token(),
    }
    for code, credential in credentials.items():
        assert code_of(guarded.http.get(f"{JOBS}/queue", headers=bearer(credential)))[1] == code


def test_the_socket_is_closed_unless_its_first_message_authenticates_a_worker(guarded):
    for first in ({"type": "ping"}, {"type": "authenticate", "payload": {"token": token(), "orchestratorId": "w"}}):
        with connect_as(guarded.http, "/api/socket/orchestrator") as socket:
            socket.send(json.dumps(first))
            assert json.loads(socket.recv(20))["payload"]["success"] is False
            with pytest.raises(ConnectionClosed, match="1008"):
                socket.recv(20)


def test_a_route_that_is_marked_deprecated_says_so():
    @get("/old", sunset=deprecation.Deprecation(datetime(2030, 12, 31, 23, 59, 59, tzinfo=UTC), "/api/internal/v2/new"))
    async def old() -> None: ...

    app = Litestar([old], middleware=[deprecation.announce], openapi_config=None, logging_config=None)

    async def with_state(scope, receive, send):
        await Observe(app)(scope | {"state": {}}, receive, send)

    headers = TestClient(with_state).get("/old").headers
    assert headers["sunset"] == "Tue, 31 Dec 2030 23:59:59 GMT"
    assert headers["link"] == '</api/internal/v2/new>; rel="successor-version"'
