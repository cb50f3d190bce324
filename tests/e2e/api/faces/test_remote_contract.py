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
from types import SimpleNamespace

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
    """The remote jobs of a tenant that no other test uses, and one worker for them."""

    def __init__(self, server):
        self.http = server.client(headers={"X-Tenant-ID": f"remote-{next(_TENANTS)}"})
        self.worker = Worker(self.http)

    def post(self, **fields):
        return self.http.post("/v1/workloads/async", json={"queue": "remote", "runtime": "bash"} | fields)

    def submit(self, **fields):
        return self.post(**fields).json()["id"]

    def taken(self, **fields):
        """Submit a job and have the worker take it. The token of its lease is then in `token`."""
        job_id = self.submit(**fields)
        self.token = self.worker.take(job_id)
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
    """Yield a server whose leases last a second, and whose workers may poll at any rate."""
    with scratch() as path, Server(path, remote_lease_s=1, worker_polls_per_minute=10**6) as server:
        yield server


@pytest.fixture
def waiting(queue):
    """Submit a job that is not due yet, a script, and an urgent HTTP call, and return their ids."""
    in_an_hour = datetime.now(UTC) + timedelta(hours=1)
    call = {"url": "https://api.test/${KEY}", "headers": {"Authorization": "Bearer ${KEY}"}, "body": {"n": 1}}
    return SimpleNamespace(
        later=queue.submit(not_before=in_an_hour.isoformat()),
        script=queue.submit(
            code="echo $A", env={"A": "a"}, secrets={"B": "sealed"}, labels={"k": "v"}, working_directory="/tmp"
        ),
        urgent=queue.submit(runtime="http", http=call, secrets={"KEY": "k"}, priority=9),
    )


def test_polling_shows_what_is_due_by_priority_and_claims_nothing(queue, waiting):
    assert [each["id"] for each in queue.worker.poll()] == [waiting.urgent, waiting.script]
    assert queue.http.get(f"{JOBS}/queue?orchestratorId=w").json()["metadata"]["queueSize"] == 3
    assert queue.get(waiting.script)["status"] == "pending"


def test_a_poll_may_limit_the_number_the_priority_and_the_types(queue, waiting):
    assert [each["id"] for each in queue.worker.poll(limit=1)] == [waiting.urgent]
    assert [each["id"] for each in queue.worker.poll(priority=6)] == [waiting.urgent]
    assert [each["id"] for each in queue.worker.poll(types="script,workflow")] == [waiting.script]


def test_a_job_that_is_not_due_cannot_be_taken(queue, waiting):
    assert code_of(queue.worker.acknowledge(waiting.later)) == PROCESSED


@pytest.mark.usefixtures("waiting")
def test_an_http_job_is_offered_with_its_secrets_filled_in(queue):
    offered, _ = queue.worker.poll()
    assert offered["type"] == "http"
    assert offered["execution"]["http"] == {
        "method": "GET",
        "url": "https://api.test/k",
        "headers": {"Authorization": "Bearer k"},
        "body": {"n": 1},
    }


@pytest.mark.usefixtures("waiting")
def test_a_script_is_offered_with_all_that_it_needs_to_run(queue):
    _, offered = queue.worker.poll()
    assert offered["attempts"] == 0
    assert offered["metadata"] == {"k": "v"}
    execution = offered["execution"]
    assert execution["script"] == {"type": "bash", "content": "echo $A", "workingDirectory": "/tmp"}
    assert execution["environment"] == {"A": "a", "B": "sealed"}
    assert execution["target"] == {"type": "local"}
    assert execution["timeout"] == 30


SECRET = "a long secret"
LARGE_BYTES = 3_000_000


@pytest.fixture
def job(queue):
    """Return the id of a job with a secret, which the queue's worker has taken."""
    return queue.taken(secrets={"S": SECRET})


def renew(queue, job, **changes):
    renewal = {"renewalToken": queue.token, "extensionSeconds": 600, "progress": {"percentage": 40, "message": SECRET}}
    return queue.http.post(f"{JOBS}/{job}/lease/renew", json=renewal | changes)


def complete_with_files(queue, job):
    """Hand in a result with one small file and the announcement of a large one, and return the uploads to come."""
    files = [
        {"name": "a.txt", "path": "/tmp/x/a.txt", "size": 1, "content": "YQ=="},
        {"name": "big", "path": "out/big", "size": LARGE_BYTES},
    ]
    artifacts = {"variables": {"n": [1], "s": SECRET}, "files": files}
    return queue.worker.complete(job, f"is {SECRET}", artifacts=artifacts, metrics={"duration": 1234}).json()["uploads"]


def test_a_job_that_is_taken_goes_to_no_other_worker(queue, job):
    assert code_of(Worker(queue.http, "w2").acknowledge(job)) == PROCESSED
    assert queue.worker.poll() == []


def test_a_lease_is_renewed_only_with_its_token(queue, job):
    lease = renew(queue, job).json()["lease"]
    assert datetime.fromisoformat(lease["expiresAt"]) > datetime.now(UTC) + timedelta(seconds=500)
    assert code_of(renew(queue, job, renewalToken="x")) == PROCESSED


def test_a_running_job_shows_its_worker_and_its_masked_progress(queue, job):
    renew(queue, job)
    assert queue.worker.status(job, "running").json()["nextAction"] == "continue"
    shown = queue.get(job)
    assert (shown["status"], shown["node_id"]) == ("running", "w1")
    assert shown["progress"] == {"stage": "running", "percentage": 40, "message": "***"}


def test_a_result_is_masked_and_a_repeat_changes_nothing(queue, job):
    [upload] = complete_with_files(queue, job)
    done = queue.get(job)
    assert (done["status"], done["stdout"], done["duration_ms"]) == ("completed", "is ***", 1234)
    assert done["variables"] == {"n": [1], "s": "***"}
    assert queue.worker.complete(job, "other", 1).json()["uploads"] == [upload]
    assert queue.get(job) == done


def test_the_first_whole_upload_to_the_signed_url_stands(queue, job):
    [upload] = complete_with_files(queue, job)
    url = upload["uploadUrl"]
    data = os.urandom(LARGE_BYTES)
    assert queue.http.put(url + "0", content=data).status_code == 401
    assert queue.http.put(url, content=data[1:]).status_code == 400
    assert queue.http.put(url, content=data).status_code == 204
    assert queue.http.put(url, content=data[::-1]).status_code == 204
    assert queue.http.get(f"/v1/workloads/{job}/artifacts/a.txt").content == b"a"
    assert queue.http.get(f"/v1/workloads/{job}/artifacts/out/big").content == data


def test_a_leases_token_is_in_no_event(queue, job):
    renew(queue, job)
    queue.worker.status(job, "running")
    complete_with_files(queue, job)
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
    # An error that is not retryable must end the job although an attempt is left.
    job = queue.taken(retry={"max_attempts": 2 if details else 1})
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
    assert {each.json()["nextAction"] for each in answers} == {"cancel"}
    assert queue.get(job)["stdout"] == "1\n"


def tell(socket, kind, **payload):
    """Send a message over the workers' WebSocket, and return its ack."""
    socket.send(json.dumps({"type": kind, "payload": payload}))
    return json.loads(socket.recv(20))["payload"]


@pytest.fixture
def socket(queue):
    """Yield the WebSocket of the queue's worker, authenticated."""
    with connect_as(queue.http, "/api/socket/orchestrator") as opened:
        ack = tell(opened, "authenticate", token="", orchestratorId="w1", version="1")
        assert ack == {"messageId": "1", "success": True}
        yield opened


def test_lines_count_once_and_in_order_across_both_paths(queue, socket):
    job = queue.taken()
    assert tell(socket, "logs", jobId=job, entries=entries(2, 1, 5, 9), messageId="mine")["messageId"] == "mine"
    assert queue.lines(job) == ["1", "2"]
    queue.worker.log(job, 2, 3, 4, 5, 3)
    assert queue.lines(job) == list("12345")
    queue.worker.complete(job, "a summary")
    assert queue.lines(job) == list("123459")
    assert queue.get(job)["stdout"] == "a summary"


def test_the_socket_takes_pings_and_status_updates(queue, socket):
    assert tell(socket, "ping")["success"] is True
    assert tell(socket, "status", jobId=queue.taken(), status="running")["nextAction"] == "continue"


def test_the_socket_refuses_a_message_with_the_contracts_code(queue, socket):
    assert tell(socket, "logs", jobId="none", entries=[])["code"] == "RESOURCE_NOT_FOUND"
    assert tell(socket, "logs", jobId=queue.taken())["code"] == "VALIDATION_MISSING_FIELD"
    assert tell(socket, "dance")["code"] == "VALIDATION_INVALID_PARAMS"


def test_output_that_goes_on_from_the_lines_is_added_to_them(queue):
    job = queue.taken()
    queue.worker.log(job, 0, 1)
    queue.worker.complete(job, "0\n1\ndone")
    assert (queue.lines(job), queue.get(job)["stdout"]) == (["0", "1", "done"], "0\n1\ndone")


def test_many_lines_that_wait_for_a_gap_all_come_out_in_order(queue):
    job = queue.taken()
    numbers = list(range(2, 30_000))
    random.Random(0).shuffle(numbers)
    queue.worker.log(job, *numbers)
    assert queue.get(job)["stdout"] == ""
    queue.worker.log(job, 1, 30_000, 17)
    assert queue.get(job)["stdout"] == "".join(f"{number}\n" for number in range(1, 30_001))


def test_a_batch_of_too_many_lines_is_refused_whole(queue):
    job = queue.taken()
    refused = queue.worker.log(job, *range(150_001))
    assert refused.status_code == 413
    assert "send fewer entries" in refused.text
    assert queue.lines(job) == []


def test_a_job_whose_secret_cannot_stand_in_its_request_fails_and_says_why(queue):
    call = {"url": "https://api.test/", "headers": {"A": "${KEY}"}}
    job = queue.submit(runtime="http", http=call, secrets={"KEY": "value\r\nB: c"})
    assert queue.worker.poll() == []
    failed = queue.get(job)
    assert failed["reason"] == "setup"
    assert "the secret KEY holds a line break" in failed["error"]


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
    once = queue.taken(retry={"on_lost": False})
    job = queue.taken()
    late = queue.worker
    other = Worker(brisk.client(headers={**queue.http.headers, "X-Remote-User": "other"}), "w2")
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
    assert queue.lines(job) == ["1", "3", "1"]
    assert queue.get(job)["stdout"] == "1\n"
    assert queue.get(once, "?wait=20")["reason"] == "lost"


def test_eight_workers_race_over_a_thousand_jobs_and_some_die(brisk):
    queue = Queue(brisk)
    batch = [{"queue": "remote", "runtime": "bash"}] * 1000
    ids = {each["id"] for each in queue.http.post("/v1/workloads/batch", json={"workloads": batch}).json()["workloads"]}

    def work(number):
        """Return the jobs that one worker completes, each with its name. The first three die with a job in hand."""
        worker = Worker(queue.http, f"w{number}")
        chance = random.Random(number)
        won = []
        while set(queue.http.get("/v1/stats").json()["by_status"]) != {"completed"}:
            offered = worker.poll(limit=50, wait=0.3)
            for job in chance.sample(offered, min(12, len(offered))):
                lease = worker.acknowledge(job["id"]).json().get("lease")
                if not lease:
                    continue
                if number < 3 and len(won) >= 20 * (number + 1):
                    return won
                done = worker.complete(job["id"], worker.name, headers={"X-Renewal-Token": lease["renewalToken"]})
                if done.is_success:
                    won.append((job["id"], worker.name))
        return won

    with ThreadPoolExecutor(8) as pool:
        won = [each for results in pool.map(work, range(8)) for each in results]
    assert sorted(job for job, _ in won) == sorted(ids)
    history = brisk.operate("events", "--tenant", queue.http.headers["x-tenant-id"])
    events = [json.loads(line) for line in history.splitlines()]
    assert sorted(each["aggregate"] for each in events if each["type"] == "workload.completed") == sorted(ids)
    lost = {each["aggregate"] for each in events if each["type"] == "workload.lost"}
    assert len(lost) >= 3
    winner_of = dict(won)
    for job in lost:
        assert queue.get(job)["stdout"] == winner_of[job]
    assert brisk.operate("audit", "verify").startswith("no problems")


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
    assert (done["stdout"], done["exit_code"]) == ("it's\n", 3)
    assert until(worker.poll) == -signal.SIGTERM
