"""The job-queue contract: lines of output over HTTP and the socket, and the masking of secrets."""

import json
import random

import pytest

from tests.support.sandboxes import connect_as
from tests.support.workers import entries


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


@pytest.mark.parametrize(("details", "message"), [("warming up", "warming up"), ([1, 2], "[1, 2]"), (7, "7")])
def test_the_details_of_a_status_on_the_socket_may_be_any_value(queue, socket, details, message):
    job = queue.taken()
    assert tell(socket, "status", jobId=job, status="running", details=details)["success"] is True
    assert queue.get(job)["progress"]["message"] == message


def test_the_socket_takes_lines_after_the_end(queue, socket):
    job = queue.taken()
    tell(socket, "status", jobId=job, status="timeout")
    assert tell(socket, "logs", jobId=job, entries=entries(1, 3))["success"] is True
    assert queue.lines(job) == ["1", "3"]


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
