"""Large bodies and answers: what they hold, the budget that they share, and the blobs that they leave."""

import asyncio
import base64
import hashlib
import json
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import msgspec
import pytest
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame, Opcode

from tests.support import inner_server
from tests.support.sandboxes import Box, connect_as
from tests.support.server import Server
from tests.support.services import Services
from vulcan.api.core.admission import Admission
from vulcan.api.faces.v1 import requests
from vulcan.server.settings import Settings
from vulcan_events.log import open_log

LARGE = "#" * 1_000_000
LATER = {"runtime": "bash", "not_before": "2100-01-01T00:00:00Z"}
# Lines that span chunks on both streams, with invalid UTF-8, returns, and characters that a chunk cuts.
PRINTS = r"""
import os
os.write(1, b"a\n" + "語".encode() * 70000)
os.write(2, b"\0" * 200000)
os.write(1, b"\xff\rx\r\n\n")
os.write(2, b"\nz" * 700)
os.write(1, b"y" * 40000)
"""
PRINTS_KEY = {"Idempotency-Key": "prints"}
STDOUT = b"a\n" + "語".encode() * 70000 + b"\xff\rx\r\n\n" + b"y" * 40000
STDERR = b"\0" * 200000 + b"\nz" * 700


@pytest.fixture(scope="module")
def tight(scratch):
    """A server whose buffers hold one large request of each of two tenants."""
    with scratch() as directory, Server(directory, buffers_mb=2, body_timeout_s=300) as server:
        yield server


def blob_count(server):
    async def count():
        async with open_log((server.data / "nats-url").read_text().strip()) as log:
            described = await log.blobs.stream.describe("STREAM.INFO", {"subjects_filter": "$O.*.M.>"})
            return len(described["state"].get("subjects", ()))

    return asyncio.run(count())


def of(tenant):
    """Return the headers of a tenant's request."""
    return {"X-Tenant-ID": tenant}


@contextmanager
def sending_slowly(server, tenant):
    """Start a large request, and send none of its body. The server asks for the body once it has given it room."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=60) as client:
        head = f"Host: localhost\r\nX-Tenant-ID: {tenant}\r\nContent-Length: 1000000\r\nExpect: 100-continue"
        client.sendall(f"POST /v1/workloads HTTP/1.1\r\n{head}\r\n\r\n".encode())
        assert b" 100 " in client.recv(4096)
        yield


@pytest.fixture(scope="module")
def printed(tight):
    """A finished workload that has run PRINTS."""
    return tight.run("python", PRINTS, headers=PRINTS_KEY)


@pytest.fixture(scope="module")
def lines(tight, printed):
    """The whole history of that workload's lines."""
    return tight.get(f"/v1/workloads/{printed['id']}/logs/history")["lines"]


def test_large_output_is_whole(printed):
    assert base64.b64decode(printed["output"]) == STDOUT
    assert printed["stdout"] == STDOUT.decode(errors="replace")
    assert printed["stderr"] == STDERR.decode()


def test_large_output_is_the_same_when_it_is_read_or_its_request_is_repeated(tight, printed):
    assert tight.workload(printed["id"]) == printed
    assert tight.post("/v1/workloads/async", 202, "python", PRINTS, headers=PRINTS_KEY) == printed


def test_large_output_is_the_same_in_a_batch(tight, printed):
    workloads = [{"runtime": "python", "code": PRINTS}] * 2
    batch = tight.http.post("/v1/workloads/batch?wait=100", json={"workloads": workloads})
    assert [each["output"] for each in batch.json()["workloads"]] == [printed["output"]] * 2


def test_the_history_has_every_line_of_large_output_in_order(printed, lines):
    for stream in ("stdout", "stderr"):
        expected = [line.removesuffix("\r") for line in printed[stream].split("\n")]
        assert [each["line"] for each in lines if each["stream"] == stream] == expected
    assert [each["seq"] for each in lines] == list(range(len(lines)))


@pytest.mark.parametrize("first", [1, 2, 600])
def test_a_page_of_the_history_starts_at_any_line(tight, printed, lines, first):
    page = tight.get(f"/v1/workloads/{printed['id']}/logs/history?from={first}&limit=2")
    assert page["lines"] == lines[first : first + 2]


def test_the_stream_of_large_output_has_the_same_lines_as_its_history(tight, printed, lines):
    *events, _done = tight.streamed(f"/v1/workloads/{printed['id']}/logs?from=1")
    expected = [(each["seq"], each["line"].replace("\r", "\n")) for each in lines[1:]]
    assert [(int(event.id), event.data) for event in events] == expected


def test_a_small_answer_states_its_length(tight):
    answer = tight.http.get(f"/v1/workloads/{tight.run('bash', 'seq 1000')['id']}")
    assert int(answer.headers["content-length"]) == len(answer.content)


def test_a_sandboxs_large_output_and_files_are_whole(tight):
    text = "語\0" * 100_000
    with Box.create(tight.http) as box:
        wrapped = base64.encodebytes(text.encode()).decode()
        assert box.file("PUT", "/workspace/a", json={"content": wrapped, "encoding": "base64"}).status_code == 200
        for broken in ("QQ==" + wrapped, wrapped + "A", wrapped[:70_000] + "!"):
            assert box.file("PUT", "/workspace/a", json={"content": broken, "encoding": "base64"}).status_code == 400
        assert box.file("GET", "/workspace/a").json()["content"] == text
        assert box.file("GET", "/workspace/a", query="encoding=base64").json()["content"] == wrapped.replace("\n", "")
        ran = box.run("cat a")
        assert (ran["stdout"], ran["stderr"], ran["output"]) == (text, "", text)
        frames = box.ok("GET", f"/exec/{ran['exec_id']}/frames")["frames"]
        assert "".join(frame["data"] for frame in frames[:-1]) == text


def test_a_slow_sender_fills_only_its_own_share(tight):
    loud = tight.run("bash", "seq 100000", headers=of("slow"))["id"]
    large = {"runtime": "bash", "code": LARGE}
    with ExitStack() as senders, ThreadPoolExecutor() as threads:
        senders.enter_context(sending_slowly(tight, "slow"))
        tight.hold(code=LARGE, headers=of("other"))
        senders.enter_context(sending_slowly(tight, "second"))
        asked = [
            threads.submit(tight.http.post, "/v1/workloads", json=large, headers=of("slow")),
            threads.submit(tight.http.post, "/v1/workloads", content=iter([LARGE.encode()]), headers=of("slow")),
            threads.submit(tight.http.get, f"/v1/workloads/{loud}", headers=of("slow")),
            threads.submit(tight.http.post, "/v1/workloads", json=large, headers=of("third")),
        ]
        assert tight.run("bash", "echo small", headers=of("slow"))["stdout"] == "small\n"
        refusals = [each.result() for each in asked]
    assert [each.status_code for each in refusals] == [429, 429, 429, 503]
    assert all("buffers" in each.json()["error"] and each.headers["retry-after"] for each in refusals)
    tight.hold(code=LARGE, headers=of("slow"))


def test_a_run_reserves_no_room_while_it_waits(tight):
    with ThreadPoolExecutor() as threads, tight.stream("/v1/events", headers=of("waits")) as events:
        waiting = threads.submit(tight.run, code=LARGE, headers=of("waits"), **LATER)
        workload_id = json.loads(next(events).data)["aggregate"]
        tight.hold(code=LARGE, headers=of("waits"))
        tight.http.delete(f"/v1/workloads/{workload_id}", headers=of("waits"))
        assert waiting.result()["status"] == "killed"


def test_a_websocket_takes_large_messages_only_after_authentication(tight):
    hello = {"type": "authenticate", "payload": {"orchestratorId": "large"}}
    with connect_as(tight.http, "/api/socket/orchestrator") as early:
        with suppress(ConnectionClosed):
            early.send(json.dumps(hello | {"padding": LARGE}))
        with pytest.raises(ConnectionClosed):
            early.recv(60)
    with connect_as(tight.http, "/api/socket/orchestrator") as worker:
        for message in (hello, *[{"type": "ping", "padding": LARGE}] * 3):
            worker.send(json.dumps(message))
            assert json.loads(worker.recv(60))["payload"]["success"]
        tight.hold(code=LARGE)


def test_large_messages_cross_in_the_proxy_where_only_one_has_room(tight):
    messages = [bytes([number]) * 2_000_000 for number in range(4)]
    with Box.create(tight.http) as box, ThreadPoolExecutor() as threads:
        box.put("/workspace/server.py", Path(inner_server.__file__).read_bytes())
        box.prints("python3 server.py &")
        box.until_listening(8000)
        with connect_as(tight.http, f"{box.path}/proxy/8000/") as connection:
            echoes = threads.submit(lambda: [connection.recv(60) for _ in messages])
            for message in messages:
                connection.send(message)
            assert echoes.result() == messages


def test_a_flood_of_small_frames_loses_no_message(tight):
    hello = json.dumps({"type": "authenticate", "payload": {"orchestratorId": "flood"}})
    with connect_as(tight.http, "/api/socket/orchestrator") as worker:
        frames = [Frame(Opcode.PONG, b"")] * 50_000 + [Frame(Opcode.TEXT, hello.encode())]
        worker.socket.sendall(b"".join(frame.serialize(mask=True) for frame in frames))
        assert json.loads(worker.recv(60))["payload"]["success"]


def test_values_that_are_passed_on_as_written_are_not_counted(tight):
    many = [[]] * 100_000
    ran = tight.run("bash", "wc -c", input=many)
    compact = json.dumps(many, separators=(",", ":"))
    assert (int(ran["stdout"]), ran["input_hash"]) == (len(compact), hashlib.sha256(compact.encode()).hexdigest())
    call = {"url": "http://127.0.0.1/", "body": many}
    tight.hold("http", queue="remote", http=call)


@pytest.mark.parametrize(
    ("workloads", "cause"),
    [
        ([LATER] * 5000, "at most 1000"),
        ([LATER | {"code": LARGE}, {"runtime": "bash", "cod": ""}], "workloads[1]: invalid request"),
        ([LATER, LATER | {"args": [""] * 100_000}], "workloads[1]: invalid request: its lists"),
        ([LATER | {"code": LARGE}, {"runtime": "cobol"}], "workloads[1]: unknown runtime"),
    ],
    ids=["too many", "unknown field", "too many values", "unknown runtime"],
)
def test_a_large_batch_is_refused_with_its_cause(tight, workloads, cause):
    answer = tight.http.post("/v1/workloads/batch", json={"workloads": workloads}, headers=of("refused"))
    assert answer.status_code == 400
    assert cause in answer.json()["error"]
    assert tight.get("/v1/stats", headers=of("refused"))["total"] == 0


def test_a_repeated_or_refused_request_leaves_no_blob(tight):
    before = blob_count(tight)
    large = LATER | {"code": LARGE}

    def post(path, body, key):
        return tight.http.post(f"/v1/workloads{path}", json=body, headers={"Idempotency-Key": key})

    [workload_id] = {post("", large, "one").json()["id"] for _ in range(2)}
    assert post("", large | {"input": "other"}, "one").status_code == 409
    assert [post(f"/{workload_id}/rerun", None, "rerun").status_code for _ in range(2)] == [202, 202]
    assert [post("/batch", {"workloads": [large] * 3}, "three").status_code for _ in range(2)] == [202, 202]
    assert post("/batch", {"workloads": [large] * 2}, "three").status_code == 409
    assert post("/batch", {"workloads": [large, {"runtime": "cobol"}]}, "invalid").status_code == 400
    # The workload, its rerun and the batch of three are all that was accepted.
    assert blob_count(tight) - before == 1 + 1 + 3
    assert tight.get(f"/v1/workloads/{workload_id}/program")["code"] == LARGE


def test_a_service_that_is_refused_leaves_no_blob(tight):
    before = blob_count(tight)
    services = Services(tight, "deploys")
    files = {"data": "x" * 40_000}
    assert services.post("large", "if", files=files).status_code == 400
    with ThreadPoolExecutor() as threads:
        racing = threads.map(lambda _: services.post("large", files=files).status_code, range(3))
        assert sorted(racing) == [201, 409, 409]
    broken = {"format": "bash_source", "code": "if", "files": files}
    assert services.http.put("/services/large", json=broken).status_code == 400
    assert blob_count(tight) - before == 1
    services.delete_all()


def test_a_batchs_hash_is_that_of_its_workloads_meanings_as_one_list(tight):
    """A batch that an earlier release recorded must be known when it is repeated."""
    batch = {"workloads": [LATER | {"code": "a", "env": {"B": "", "A": ""}}, LATER | {"input": [1]}]}
    answer = tight.http.post("/v1/workloads/batch", json=batch, headers={"Idempotency-Key": "hashed"})
    [submitted] = tight.get(f"/v1/workloads/{answer.json()['workloads'][0]['id']}/events")["events"]
    admission = Admission(Settings(), log=None, quotas=None)
    bodies = msgspec.json.decode(json.dumps(batch), type=requests.BatchRequest).workloads
    meanings = [requests.meaning(body, requests.to_order(body, "default", admission, uploads={})) for body in bodies]
    assert submitted["data"]["request_hash"] == hashlib.sha256(requests.canonical(meanings)).hexdigest()
