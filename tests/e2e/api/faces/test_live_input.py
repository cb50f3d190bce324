"""Input that is sent to a workload, or to a sandbox's command, after it was asked for."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.waiting import until
from vulcan import ApiError, AsyncClient, Client

ALL_BYTES = bytes(range(256))
PATIENT = {"timeout_s": 100}


def send(server, workload_id, data=b"", *, expect=200, key=None, **query):
    headers = {"Idempotency-Key": key} if key else {}
    answer = server.http.post(f"/v1/workloads/{workload_id}/input", content=data, params=query, headers=headers)
    assert answer.status_code == expect, answer.text
    return answer.json()


def output_of(server, workload_id):
    workload = server.workload(workload_id, wait=100)
    assert workload["status"] == "completed", workload
    return base64.b64decode(workload["output"])


@pytest.fixture(scope="module")
def box(server):
    with Client(server.url) as client, client.sandbox() as made:
        yield made


def test_a_program_answers_each_write_and_a_rerun_gets_the_same_bytes(server):
    workload_id = server.queue("bash", "cat", input="first ", stdin="open", resources=PATIENT)
    server.until_printed(workload_id, "first ")
    assert send(server, workload_id, b"second") == {"workload_id": workload_id, "stdin": "open", "live_input_bytes": 6}
    server.until_printed(workload_id, "second")
    assert server.workload(workload_id)["stdin"] == "open"
    large = ALL_BYTES * 5000
    send(server, workload_id, large)
    assert send(server, workload_id, b"\xff\xfe", close="true")["stdin"] == "closed"
    everything = b"first second" + large + b"\xff\xfe"
    assert output_of(server, workload_id) == everything
    assert server.event_types(workload_id) == ["submitted", "started", *["input_sent"] * 3, "completed"]

    rerun = server.http.post(f"/v1/workloads/{workload_id}/rerun").json()
    assert (rerun["stdin"], rerun["input_hash"]) == ("closed", hashlib.sha256(everything).hexdigest())
    assert output_of(server, rerun["id"]) == everything


def test_a_later_attempt_gets_the_earlier_input_and_then_the_new(server):
    retry = {"max_attempts": 100, "delay_s": 0.05, "backoff": "fixed"}
    code = 'read -r a; echo "$a"; read -r b; echo "$b"; read -r -t 0.1 c; [ "$c" = three ]'
    workload_id = server.queue("bash", code, stdin="open", retry=retry, resources=PATIENT)
    send(server, workload_id, b"one\n")
    send(server, workload_id, b"two\n")
    until(lambda: server.workload(workload_id)["attempt"] > 1, 60)
    send(server, workload_id, b"three\n")
    assert output_of(server, workload_id) == b"one\ntwo\n"


def test_writes_from_many_clients_stay_whole_and_a_repeat_is_added_once(server):
    workload_id = server.hold("bash", "sort -n", stdin="open")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda n: send(server, workload_id, b"%d\n" % (n // 2), key=f"k{n // 2}"), range(24)))
    send(server, workload_id, b"12\n", key="last", close="true")
    server.http.post(f"/v1/workloads/{workload_id}/start")
    assert output_of(server, workload_id) == b"".join(b"%d\n" % n for n in range(13))
    assert send(server, workload_id, b"12\n", key="last", close="true")["stdin"] == "closed"
    assert "already completed" in send(server, workload_id, b"13\n", key="last", expect=409)["error"]


def test_input_that_no_program_would_read_is_refused(server):
    plain = server.hold()
    assert server.workload(plain)["stdin"] == "closed"
    assert '"stdin": "open"' in send(server, plain, b"x", expect=409)["error"]
    opened = server.hold(stdin="open")
    assert "close must be" in send(server, opened, close="perhaps", expect=400)["error"]
    foreign = server.http.post(f"/v1/workloads/{opened}/input", content=b"x", headers={"X-Tenant-ID": "another"})
    assert foreign.status_code == 404
    assert send(server, opened, close="true") == send(server, opened, close="true")
    assert "has been closed" in send(server, opened, b"x", expect=409)["error"]
    assert server.event_types(opened) == ["submitted", "input_sent"]
    assert "stdin" in server.post("/v1/workloads", 400, "bash", "", stdin="ajar")["error"]
    assert "open stdin" in server.post("/v1/workloads", 400, "bash", "true", stdin="open", queue="remote")["error"]


def test_live_input_is_bounded_and_can_still_be_closed_at_the_bound(server):
    workload_id = server.hold(stdin="open")
    send(server, workload_id, bytes((16 << 20) - 1))
    assert "at most 16777216 bytes in all" in send(server, workload_id, b"ab", expect=413)["error"]
    assert send(server, workload_id, b"a", close="true")["live_input_bytes"] == 16 << 20


def test_an_open_stdin_is_part_of_what_an_idempotency_key_covers(server):
    key = {"Idempotency-Key": "open-or-not"}
    assert server.hold(stdin="closed", headers=key) == server.hold(headers=key)
    server.post("/v1/workloads", 409, "python", "", stdin="open", headers=key)


async def test_the_sdk_sends_text_and_bytes(server):
    async with AsyncClient(server.url) as client:
        queued = await client.submit("wc -c", "bash", stdin="open", timeout_s=100)
        assert queued.stdin == "open"
        await client.send_input(queued.id, "ž")
        await client.send_input(queued.id, bytes(2 << 20), close=True)
        done = await client.wait(queued.id)
    assert (done.stdout, done.stdin, done.live_input_bytes) == ("2097154\n", "closed", 2097154)


def test_a_command_reads_its_input_and_then_what_is_sent(box):
    assert box.exec("wc -c", input="hello").stdout == "5\n"
    exec_id = box.start("head -c 2; sha256sum", input="a", stdin="open").exec_id
    box.send_input(exec_id, "b")
    assert next(box.output(exec_id)).data.startswith(b"a")
    large = ALL_BYTES * 20_000
    box.send_input(exec_id, large, close=True)
    assert box.wait(exec_id).stdout == f"ab{hashlib.sha256(large).hexdigest()}  -\n"
    with pytest.raises(ApiError, match="already ended"):
        box.send_input(exec_id, "late")


def test_a_line_too_long_for_an_argument_leaves_the_input_to_the_command(box):
    exec_id = box.start("cat #" + "ž" * 100_000, input="one ", stdin="open").exec_id
    box.send_input(exec_id, "two", close=True)
    assert box.wait(exec_id).stdout == "one two"


def test_killing_a_command_ends_its_processes_and_keeps_its_output(server, box):
    exec_id = box.start("echo up; sleep 7311 & sleep 7311").exec_id
    until(lambda: len(server.sleeping(7311)) == 2)
    with pytest.raises(ApiError, match='"stdin": "open"'):
        box.send_input(exec_id, "x")
    killed = box.kill(exec_id)
    assert (killed.exit_code, killed.reason, killed.stdout) == (137, "signal", "up\n")
    until(lambda: not server.sleeping(7311))
    assert box.kill(exec_id) == killed


def test_a_command_that_is_waited_for_cannot_have_an_open_stdin(server, box):
    answer = server.http.post(f"/sandboxes/{box.id}/exec", json={"command": "cat", "stdin": "open", "wait": True})
    assert (answer.status_code, "cannot go with" in answer.json()["error"]) == (400, True)
