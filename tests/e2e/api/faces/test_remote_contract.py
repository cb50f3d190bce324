"""The server's side of the job-queue contract."""

import base64
import itertools
import json
import os
import random
import signal
import subprocess
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest
from litestar import Litestar, get
from litestar.testing import TestClient
from websockets.exceptions import ConnectionClosed

from tests.support.credentials import bearer, token
from tests.support.sandboxes import connect_as
from tests.support.server import Server
from tests.support.waiting import until
from tests.support.workers import JOBS, Worker, code_of, entries
from vulcan.api.http import deprecation
from vulcan.api.http.middleware import Observe

PROCESSED = (404, "RESOURCE_ALREADY_PROCESSED")
PROJECT = Path(__file__).parents[4]
_TENANTS = itertools.count()


class Queue:
    def __init__(self, server):
        self.http = server.client(headers={"X-Tenant-ID": f"remote-{next(_TENANTS)}"})
        self.worker = Worker(self.http)

    def post(self, **fields):
        return self.http.post("/v1/workloads/async", json={"queue": "remote", "runtime": "bash"} | fields)

    def submit(self, **fields):
        return self.post(**fields).json()["id"]

    def taken(self, **fields):
        self.token = self.worker.take(job_id := self.submit(**fields))
        return job_id

    def get(self, job_id, path=""):
        return self.http.get(f"/v1/workloads/{job_id}{path}").json()

    def lines(self, job_id):
        return [each["line"] for each in self.get(job_id, "/logs/history")["lines"]]


@pytest.fixture
def queue(server):
    return Queue(server)


@pytest.fixture(scope="module")
def brisk(scratch):
    with scratch() as path, Server(path, remote_lease_s=1, worker_polls_per_minute=10**6) as server:
        yield server


def test_polling_shows_what_is_due_by_priority_and_claims_nothing(queue):
    later = queue.submit(not_before=(datetime.now(UTC) + timedelta(hours=1)).isoformat())
    script = queue.submit(
        code="echo $A", env={"A": "a"}, secrets={"B": "sealed"}, labels={"k": "v"}, working_directory="/tmp"
    )
    call = {"url": "https://api.test/${KEY}", "headers": {"Authorization": "Bearer ${KEY}"}, "body": {"n": 1}}
    urgent = queue.submit(runtime="http", http=call, secrets={"KEY": "k"}, priority=9)
    first, second = queue.worker.poll()
    assert (first["id"], first["type"], second["id"], second["attempts"], second["metadata"]) == (
        urgent,
        "http",
        script,
        0,
        {"k": "v"},
    )
    assert first["execution"]["http"] == {
        "method": "GET",
        "url": "https://api.test/k",
        "headers": {"Authorization": "Bearer k"},
        "body": {"n": 1},
    }
    execution = second["execution"]
    assert execution["script"] == {"type": "bash", "content": "echo $A", "workingDirectory": "/tmp"}
    assert (execution["environment"], execution["target"], execution["timeout"]) == (
        {"A": "a", "B": "sealed"},
        {"type": "local"},
        30,
    )
    for query, expected in (
        ({"limit": 1}, [urgent]),
        ({"priority": 6}, [urgent]),
        ({"types": "script,workflow"}, [script]),
    ):
        assert [each["id"] for each in queue.worker.poll(**query)] == expected
    assert queue.http.get(f"{JOBS}/queue?orchestratorId=w").json()["metadata"]["queueSize"] == 3
    assert (queue.get(script)["status"], code_of(queue.worker.acknowledge(later))) == ("pending", PROCESSED)


def test_a_job_goes_from_its_lease_to_its_result(queue):
    job = queue.taken(secrets={"S": "a long secret"})
    assert (code_of(Worker(queue.http, "w2").acknowledge(job)), queue.worker.poll()) == (PROCESSED, [])
    renewal = {
        "renewalToken": queue.token,
        "extensionSeconds": 600,
        "progress": {"percentage": 40, "message": "a long secret"},
    }
    lease = queue.http.post(f"{JOBS}/{job}/lease/renew", json=renewal).json()["lease"]
    assert datetime.fromisoformat(lease["expiresAt"]) > datetime.now(UTC) + timedelta(seconds=500)
    assert code_of(queue.http.post(f"{JOBS}/{job}/lease/renew", json=renewal | {"renewalToken": "x"})) == PROCESSED
    assert queue.worker.status(job, "running").json()["nextAction"] == "continue"
    shown = queue.get(job)
    assert (shown["status"], shown["node_id"], shown["progress"]) == (
        "running",
        "w1",
        {"stage": "running", "percentage": 40, "message": "***"},
    )
    files = [
        {"name": "a.txt", "path": "/tmp/x/a.txt", "size": 1, "content": "YQ=="},
        {"name": "big", "path": "out/big", "size": 3_000_000},
    ]
    result = {
        "artifacts": {"variables": {"n": [1], "s": "a long secret"}, "files": files},
        "metrics": {"duration": 1234},
    }
    [upload] = queue.worker.complete(job, "is a long secret", **result).json()["uploads"]
    done = queue.get(job)
    assert [done[name] for name in ("status", "stdout", "duration_ms", "variables")] == [
        "completed",
        "is ***",
        1234,
        {"n": [1], "s": "***"},
    ]
    assert (queue.worker.complete(job, "other", 1).json()["uploads"], queue.get(job)) == ([upload], done)
    url, data = upload["uploadUrl"], os.urandom(3_000_000)
    sent = ((url + "0", data), (url, data[1:]), (url, data), (url, data[::-1]))
    assert [queue.http.put(to, content=content).status_code for to, content in sent] == [401, 400, 204, 204]
    assert [queue.http.get(f"/v1/workloads/{job}/artifacts/{name}").content for name in ("a.txt", "out/big")] == [
        b"a",
        data,
    ]
    assert queue.token not in str(queue.get(job, "/events"))


@pytest.mark.parametrize(
    ("status", "details", "ends"),
    [
        ("timeout", {}, ("failed", "timeout")),
        ("cancelled", {}, ("killed", None)),
        ("completed", {}, ("completed", None)),
        ("failed", {"exitCode": 2, "error": {"type": "X", "message": "why", "retryable": False}}, ("failed", "exit")),
    ],
)
def test_a_final_status_ends_the_job(queue, status, details, ends):
    job = queue.taken(retry={"max_attempts": 1 + bool(details)})
    queue.worker.status(job, status, **details)
    ended = queue.get(job, "?wait=30")
    assert (ended["status"], ended["reason"]) == ends


def test_output_may_follow_a_final_status_and_a_failure_is_retried(queue):
    job = queue.taken(retry={"max_attempts": 2, "delay_s": 0})
    assert queue.worker.status(job, "failed", exitCode=1).json()["nextAction"] == "retry"
    assert [each["attempts"] for each in queue.worker.poll()] == [1]
    queue.worker.take(job)
    queue.worker.status(job, "completed")
    queue.worker.complete(job, base64.b64encode(b"\xff\0\1\2").decode())
    assert base64.b64decode(queue.get(job)["output"]) == b"\xff\0\1\2"


def test_a_killed_job_answers_cancel_and_keeps_its_lines(queue):
    job = queue.taken()
    queue.worker.log(job, 1)
    assert queue.http.delete(f"/v1/workloads/{job}").json()["stdout"] == "1\n"
    answers = [queue.worker.status(job, "running"), queue.worker.log(job, 2), queue.worker.complete(job, "late")]
    assert ({each.json()["nextAction"] for each in answers}, queue.get(job)["stdout"]) == ({"cancel"}, "1\n")


def test_lines_count_once_and_in_order_across_both_paths(queue):
    def tell(kind, **payload):
        socket.send(json.dumps({"type": kind, "payload": payload}))
        return json.loads(socket.recv(20))["payload"]

    job = queue.taken()
    with connect_as(queue.http, "/api/socket/orchestrator") as socket:
        assert tell("authenticate", token="", orchestratorId="w1", version="1") == {"messageId": "1", "success": True}
        assert tell("logs", jobId=job, entries=entries(2, 1, 5, 9), messageId="mine")["messageId"] == "mine"
        assert queue.lines(job) == ["1", "2"]
        queue.worker.log(job, 2, 3, 4, 5, 3)
        assert queue.lines(job) == list("12345")
        assert (tell("ping")["success"], tell("status", jobId=job, status="running")["nextAction"]) == (
            True,
            "continue",
        )
        refusals = [tell("logs", jobId="none", entries=[]), tell("logs", jobId=job), tell("dance")]
        assert [each["code"] for each in refusals] == [
            "RESOURCE_NOT_FOUND",
            "VALIDATION_MISSING_FIELD",
            "VALIDATION_INVALID_PARAMS",
        ]
    queue.worker.complete(job, "a summary")
    assert (queue.lines(job), queue.get(job)["stdout"]) == (list("123459"), "a summary")


def test_output_that_goes_on_from_the_lines_is_added_to_them(queue):
    job = queue.taken()
    queue.worker.log(job, 0, 1)
    queue.worker.complete(job, "0\n1\ndone")
    assert (queue.lines(job), queue.get(job)["stdout"]) == (["0", "1", "done"], "0\n1\ndone")


def test_many_lines_that_wait_for_a_gap_all_come_out_in_order(queue):
    job, numbers = queue.taken(), list(range(2, 30_000))
    random.Random(0).shuffle(numbers)
    queue.worker.log(job, *numbers)
    assert queue.get(job)["stdout"] == ""
    queue.worker.log(job, 1, 30_000, 17)
    assert queue.get(job)["stdout"] == "".join(f"{number}\n" for number in range(1, 30_001))


def test_a_batch_of_too_many_lines_is_refused_whole(queue):
    job = queue.taken()
    refused = queue.worker.log(job, *range(150_001))
    assert (refused.status_code, "send fewer entries" in refused.text, queue.lines(job)) == (413, True, [])


def test_a_job_whose_secret_cannot_stand_in_its_request_fails_and_says_why(queue):
    call = {"url": "https://api.test/", "headers": {"A": "${KEY}"}}
    job = queue.submit(runtime="http", http=call, secrets={"KEY": "value\r\nB: c"})
    assert queue.worker.poll() == []
    failed = queue.get(job)
    assert (failed["reason"], "the secret KEY holds a line break" in failed["error"]) == ("setup", True)


def test_a_secret_is_masked_as_it_stands_in_the_url(queue):
    job = queue.submit(runtime="http", http={"url": "https://api.test/a/${KEY}"}, secrets={"KEY": "b/c d"})
    [url] = [each["execution"]["http"]["url"] for each in queue.worker.poll()]
    queue.worker.take(job)
    queue.worker.complete(job, url)
    assert (url, queue.get(job)["stdout"]) == ("https://api.test/a/b/c%20d", "https://api.test/a/***")


def test_no_variable_is_lost_to_a_masked_name(queue):
    job = queue.taken(secrets={"A": "first", "B": "second"})
    queue.worker.complete(job, artifacts={"variables": {"first": 1, "second": 2}})
    assert queue.get(job)["variables"] == {"***": 1, "***~2": 2}


@pytest.mark.alone
def test_an_expired_lease_requeues_the_job_and_the_late_worker_is_refused(brisk):
    queue = Queue(brisk)
    once, job = queue.taken(retry={"on_lost": False}), queue.taken()
    late, other = queue.worker, Worker(brisk.client(headers={**queue.http.headers, "X-Remote-User": "other"}), "w2")
    late.log(job, 1, 3)
    assert [each["attempts"] for each in other.poll(wait=20)] == [1]
    assert code_of(late.complete(job)) == PROCESSED
    other.http.post(f"{JOBS}/{job}/lease/renew", json={"renewalToken": other.take(job), "extensionSeconds": 60})
    writes = [
        late.status(job, "running"),
        late.log(job, 2),
        late.complete(job),
        other.complete(job, headers={"X-Renewal-Token": queue.token}),
    ]
    assert {code_of(each) for each in writes} == {PROCESSED}
    other.log(job, 1)
    other.complete(job)
    assert (queue.lines(job), queue.get(job)["stdout"], queue.get(once, "?wait=20")["reason"]) == (
        ["1", "3", "1"],
        "1\n",
        "lost",
    )


def test_eight_workers_race_over_a_thousand_jobs_and_some_die(brisk):
    queue = Queue(brisk)
    batch = [{"queue": "remote", "runtime": "bash"}] * 1000
    ids = {each["id"] for each in queue.http.post("/v1/workloads/batch", json={"workloads": batch}).json()["workloads"]}

    def work(number):
        worker, chance, won = Worker(queue.http, f"w{number}"), random.Random(number), []
        while set(queue.http.get("/v1/stats").json()["by_status"]) != {"completed"}:
            for job in chance.sample(jobs := worker.poll(limit=50, wait=0.3), min(12, len(jobs))):
                if lease := worker.acknowledge(job["id"]).json().get("lease"):
                    if number < 3 and len(won) >= 20 * (number + 1):
                        return won
                    done = worker.complete(job["id"], worker.name, headers={"X-Renewal-Token": lease["renewalToken"]})
                    won += [(job["id"], worker.name)] * done.is_success
        return won

    with ThreadPoolExecutor(8) as pool:
        won = [each for results in pool.map(work, range(8)) for each in results]
    assert sorted(job for job, _ in won) == sorted(ids)
    events = [
        json.loads(line) for line in brisk.operate("events", "--tenant", queue.http.headers["x-tenant-id"]).splitlines()
    ]
    assert sorted(each["aggregate"] for each in events if each["type"] == "workload.completed") == sorted(ids)
    lost = {each["aggregate"] for each in events if each["type"] == "workload.lost"}
    assert (len(lost) >= 3, [queue.get(job)["stdout"] for job in lost]) == (True, [dict(won)[job] for job in lost])
    assert brisk.operate("audit", "verify").startswith("no problems")


def test_errors_versions_and_rate_limits_are_as_the_contract_has_them(queue, server):
    http, job = queue.http, queue.taken()
    answers = {
        (400, "VALIDATION_MISSING_FIELD"): [http.get(f"{JOBS}/queue"), http.post(f"{JOBS}/{job}/acknowledge", json={})],
        (400, "VALIDATION_INVALID_PARAMS"): [
            *(http.get(f"{JOBS}/queue?orchestratorId=e&{query}") for query in ("limit=0", "priority=11", "types=cron")),
            queue.worker.status(job, "asleep"),
            queue.worker.complete(job, artifacts={"files": [{"name": "../x", "content": ""}]}),
        ],
        (404, "RESOURCE_NOT_FOUND"): [
            queue.worker.acknowledge(each) for each in ("none", server.hold(headers=http.headers))
        ],
        (406, "VALIDATION_INVALID_PARAMS"): [
            http.get(f"{JOBS}/queue", headers={"Accept": "application/json; version=2"})
        ],
    }
    for expected, given in answers.items():
        assert [code_of(each) for each in given] == [expected] * len(given)
    polls = [
        http.get(f"{JOBS}/queue?orchestratorId=eager", headers={"Accept": "application/json; version=1"})
        for _ in range(61)
    ]
    assert [(each.headers["x-ratelimit-limit"], each.headers["x-ratelimit-remaining"]) for each in polls[:2]] == [
        ("60", "59"),
        ("60", "58"),
    ]
    assert (code_of(polls[-1]), "retry-after" in polls[-1].headers, queue.worker.poll()) == (
        (429, "RATE_LIMIT_EXCEEDED"),
        True,
        [],
    )
    assert [
        each.headers["x-ratelimit-limit"] for each in (queue.worker.status(job, "running"), queue.worker.log(job))
    ] == ["600", "1000"]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"runtime": "go"}, "valid: bash"),
        ({"args": ["a"], "input": "b"}, "cannot have args, input"),
        ({"runtime": "http"}, "takes `http`"),
        ({"runtime": "http", "http": {"url": "file:///etc/passwd"}}, "http.url"),
        ({"runtime": "http", "http": {"url": "http://a.test", "headers": {"A": "b\r\nC: d"}}}, "http.headers"),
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
    assert (shown["status"], shown["health"]["status"], shown["health"]["metrics"]) == (
        "ready",
        "degraded",
        {"activeJobs": 2},
    )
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
    ours, theirs = (
        Worker(guarded.client(headers=bearer(guarded.new_key(name, "--scope", "worker")))) for name in ("keyed", "else")
    )
    given = ours.poll()[0]["execution"]["target"]["serverDetails"]
    assert (base64.b64decode(given["privateKey"]).decode(), given["passphrase"], given["port"]) == (
        details["privateKey"],
        "the passphrase",
        22,
    )
    assert (theirs.poll(), code_of(theirs.acknowledge(job))) == ([], (404, "RESOURCE_NOT_FOUND"))
    stored = guarded.stored_bytes()
    assert not [
        each for each in (b"the private part", b"the passphrase", given["privateKey"].encode()) if each in stored
    ]
    credentials = {
        "AUTH_INVALID_TOKEN": "x",
        "AUTH_EXPIRED_TOKEN": token(exp=1),
        "AUTHZ_INSUFFICIENT_PERMISSIONS": token(),
    }
    for code, credential in credentials.items():
        assert code_of(guarded.http.get(f"{JOBS}/queue", headers=bearer(credential)))[1] == code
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
    assert (headers["sunset"], headers["link"]) == (
        "Tue, 31 Dec 2030 23:59:59 GMT",
        '</api/internal/v2/new>; rel="successor-version"',
    )


def test_the_manuals_shell_worker_runs_a_job(server):
    script = PROJECT / "examples/worker.sh"
    assert script.read_text() in (PROJECT / "docs/remote-workers.md").read_text()
    job = server.queue("bash", 'echo "$A"; exit 3', queue="remote", env={"A": "it's"})
    env = {"PATH": os.environ["PATH"], "VULCAN_URL": server.url, "VULCAN_API_KEY": "unused"}
    with subprocess.Popen([script], env=env, start_new_session=True) as worker:
        try:
            done = server.workload(job, wait=30)
        finally:
            os.killpg(worker.pid, signal.SIGTERM)
    assert (done["stdout"], done["exit_code"], until(worker.poll)) == ("it's\n", 3, -signal.SIGTERM)
