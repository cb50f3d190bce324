"""The job-queue contract: a final status, the last lines and the completion, in whichever order they come."""

import base64
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.workers import JOBS, PROCESSED, Worker, code_of

FILE = {"name": "a.txt", "path": "/tmp/a.txt", "size": 1, "mimeType": "text/plain", "content": "YQ"}
EXTRAS = {
    "artifacts": {"variables": {"n": 1}, "files": [FILE, {"name": "later", "size": 2}]},
    "metrics": {"startTime": "2024-01-15T10:00:00Z", "duration": 1234, "resourceUsage": {"peakMemory": 3 << 20}},
}


@pytest.mark.parametrize(
    ("status", "code", "ends"),
    [
        ("timeout", 124, ("failed", "timeout")),
        ("cancelled", 143, ("killed", None)),
        ("completed", 0, ("completed", None)),
        ("failed", 2, ("failed", "exit")),
    ],
)
def test_a_completion_after_the_end_adds_all_but_the_status(queue, status, code, ends):
    job = queue.taken(secrets={"S": "a long secret"})
    queue.worker.log(job, 1)
    queue.worker.status(job, status)
    ended = queue.get(job, "?wait=30")
    [upload] = queue.worker.complete(job, "1\na long secret", code, **EXTRAS).json()["uploads"]
    assert queue.http.put(upload["uploadUrl"], content=b"up").status_code == 204
    done = queue.get(job)
    assert (done["status"], done["reason"], done["finished_at"]) == (*ends, ended["finished_at"])
    assert (done["stdout"], done["exit_code"], done["variables"]) == ("1\n***", code, {"n": 1})
    assert (done["duration_ms"], done["peak_mem_mb"]) == (1234, 3)
    files = [queue.http.get(f"/v1/workloads/{job}/artifacts/{name}").content for name in ("a.txt", "later")]
    assert files == [b"a", b"up"]
    assert queue.http.get("/v1/stats").json()["avg_duration_ms"] == 1234
    assert queue.worker.complete(job, "again").json()["uploads"] == [upload]
    assert queue.get(job) == done


def test_a_failure_that_comes_after_a_job_has_completed_is_shown(queue):
    job = queue.taken()
    queue.worker.status(job, "completed")
    queue.get(job, "?wait=30")
    queue.worker.complete(job, "out", 3)
    done = queue.get(job)
    assert (done["status"], done["exit_code"], done["stdout"]) == ("completed", 0, "out")
    assert "exited with code 3" in done["error"]


def test_an_attempt_that_is_to_be_retried_takes_its_completion_until_the_next_begins(queue):
    job = queue.taken(retry={"max_attempts": 2, "delay_s": 0})
    headers = {"X-Renewal-Token": queue.token}
    queue.worker.status(job, "timeout")
    assert queue.worker.complete(job, "first\n", 124, headers).json()["nextAction"] == "retry"
    other = Worker(queue.http, "w2")
    other.take(job)
    assert code_of(queue.worker.complete(job, "first\n", 124, headers)) == PROCESSED
    other.complete(job, "second\n")
    assert (queue.lines(job), queue.get(job)["stdout"]) == (["first", "second"], "second\n")


def test_only_the_jobs_own_worker_may_add_to_it(queue):
    job = queue.taken()
    queue.worker.status(job, "timeout")
    assert code_of(queue.worker.complete(job, "mine", headers={"X-Renewal-Token": "another"})) == PROCESSED
    assert code_of(queue.worker.log(job, 1, orchestratorId="w2")) == PROCESSED


@pytest.mark.parametrize(
    ("handed_in", "stdout", "lines"),
    [
        ("", "1\n2\n3\n", ["1", "2", "3"]),
        ("1\n2\n3", "1\n2\n3", ["1", "2", "3"]),
        ("1\n2\n", "1\n2\n", ["1", "2", "3"]),
        ("a summary", "a summary", ["a summary", "1", "2", "3"]),
    ],
)
def test_lines_after_the_completion_are_shown_once_and_leave_its_output_alone(queue, handed_in, stdout, lines):
    job = queue.taken()
    queue.worker.complete(job, handed_in)
    for numbers in ((1,), (2, 3), (1, 2, 3)):
        assert queue.worker.log(job, *numbers).status_code == 200
    assert (queue.get(job)["stdout"], queue.lines(job)) == (stdout, lines)


def test_no_line_is_lost_to_an_end_that_crosses_it(queue):
    with ThreadPoolExecutor(3) as pool:
        for _ in range(20):
            job = queue.taken()
            sent = [pool.submit(queue.worker.log, job, 1), pool.submit(queue.worker.status, job, "cancelled")]
            sent.append(pool.submit(queue.worker.log, job, 2))
            assert [each.result().status_code for each in sent] == [200] * 3
            assert sorted(queue.lines(job)) == ["1", "2"]


def test_no_line_is_doubled_by_a_completion_that_crosses_it(queue):
    with ThreadPoolExecutor(2) as pool:
        for _ in range(20):
            job = queue.taken()
            sent = [pool.submit(queue.worker.complete, job, "1\n2\n3\n"), pool.submit(queue.worker.log, job, 1, 2)]
            assert [each.result().status_code for each in sent] == [200] * 2
            assert queue.get(job)["stdout"] == "1\n2\n3\n"


@pytest.mark.parametrize("details", ["too slow", {"message": "too slow"}, {"error": "too slow"}])
def test_a_timeout_says_that_it_timed_out_in_whatever_form_its_details_come(queue, details):
    job = queue.taken()
    queue.http.put(f"{JOBS}/{job}/status", json={"status": "timeout", "details": details})
    assert queue.get(job)["error"] == "timed out: too slow"


def test_binary_output_needs_no_padding_and_a_secret_is_not_taken_for_it(queue):
    data = bytes(range(255))
    encoded = base64.b64encode(data).decode()
    plain, secret = queue.taken(), queue.taken(secrets={"S": encoded})
    for job in (plain, secret):
        queue.worker.complete(job, encoded)
    assert base64.b64decode(queue.get(plain)["output"]) == data
    assert queue.get(secret)["stdout"] == "***"
