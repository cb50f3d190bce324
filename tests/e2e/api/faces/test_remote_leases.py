"""The job-queue contract: polling for jobs, holding their leases, and ending them."""

import base64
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

from tests.support.server import Server
from tests.support.waiting import until
from tests.support.workers import JOBS, PROCESSED, Queue, Worker, code_of

PROJECT = Path(__file__).parents[4]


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


@pytest.mark.parametrize(
    "resources",
    [{"cpus": 0.5, "mem_mb": 512, "disk_mb": 1024}, {"cpuLimit": 0.5, "memoryLimit": 536870912, "diskLimit": 1 << 30}],
)
def test_a_job_and_its_rerun_are_offered_with_a_fraction_of_a_cpu_and_a_disk_limit(queue, resources):
    job = queue.submit(resources=resources)
    queue.http.post(f"/v1/workloads/{job}/rerun")
    offered = [each["execution"]["resources"] for each in queue.worker.poll()]
    assert offered == [{"cpuLimit": 0.5, "memoryLimit": 536870912, "diskLimit": 1 << 30}] * 2
    assert queue.get(job)["cpu_limit"] == 1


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
    killed = queue.get(job)
    assert (killed["status"], killed["stdout"], queue.lines(job)) == ("killed", "late", ["1", "2"])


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


def test_the_audit_follows_remote_jobs_even_past_their_end(brisk):
    queue = Queue(brisk)

    def ended_in_time():
        job = queue.taken(retry={"on_lost": False})
        return queue.worker.status(job, "timeout", metrics={"duration": 5}).is_success and job

    job = until(ended_in_time)
    queue.worker.complete(job, "out", 124, metrics={"duration": 9})
    queue.worker.log(job, 1)
    assert queue.lines(job) == ["out", "1"]
    assert brisk.operate("audit", "verify").startswith("no problems")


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
