"""What a workflow may grow to, large answers, and what a refused or broken request leaves behind."""

import asyncio
import base64

import pytest

from tests.support.server import Server
from tests.support.workers import JOBS, Worker
from tests.support.workflows import TORC, Torc, define, file_of, finished
from vulcan_events.envelope import Origin
from vulcan_events.log import open_log
from vulcan_events.workflow import facts, records

JOB = {"name": "j", "command": "true"}


def on_log(server, work):
    async def run():
        async with open_log((server.data / "nats-url").read_text().strip()) as log:
            return await work(log)

    return asyncio.run(run())


def stored_blobs(server):
    async def count(log):
        return (await log.blobs.stream.info()).messages

    return on_log(server, count)


@pytest.fixture(scope="module")
def small(scratch):
    limits = {"workflow_max_mb": 1, "workflow_max_dependencies": 100, "tenant_max_workflows": 2}
    with scratch() as directory, Server(directory, **limits) as server:
        yield server


@pytest.fixture
def client(small, request):
    """A client of a tenant of its own."""
    with small.client(headers={"X-Tenant-ID": request.node.name[-40:]}) as client:
        yield client


def test_dependencies_are_counted_on_every_way_in_and_across_requests(client):
    flow = Torc(client)
    file = flow.add("files", name="f", path="f")
    writers = flow.many(10, output_file_ids=[file])
    flow.many(10, input_file_ids=[file])
    idle = flow.job("idle")
    reader = JOB | {"workflow_id": flow.id, "input_file_ids": [file]}
    for method, path, body in [
        ("POST", "/jobs", reader),
        ("POST", "/bulk_jobs", {"jobs": [reader]}),
        ("PATCH", f"/jobs/{idle}", {"output_file_ids": [file]}),
        ("PATCH", f"/jobs/{idle}", {"depends_on_job_ids": [writers[0]]}),
        ("POST", f"{flow.path}/user_data", {"name": "d", "producer_job_id": writers[0], "consumer_job_id": idle}),
    ]:
        assert "VULCAN_WORKFLOW_MAX_DEPENDENCIES" in flow.call(method, path, 422, **body)["errorMessage"]
    flow.call("PATCH", f"/jobs/{writers[0]}", command="false")
    flow.call("DELETE", f"/jobs/{writers[0]}")
    flow.call("PATCH", f"/jobs/{idle}", output_file_ids=[file])
    assert flow.call("GET", f"{flow.path}/job_dependencies?limit=0")["total_count"] == 100


def test_bytes_are_counted_across_requests_and_given_back(client):
    flow = Torc(client)
    data = {"name": "d", "data": "x" * 300_000}
    first = flow.add("user_data", **data)
    assert "VULCAN_WORKFLOW_MAX_MB" in flow.call("POST", f"{flow.path}/user_data", 422, **data)["errorMessage"]
    flow.call("DELETE", f"/user_data/{first}")
    flow.add("user_data", **data)


def test_a_request_is_weighed_by_its_values_and_not_by_its_text(client):
    flow = Torc(client)
    assert "many values" in flow.call("POST", f"{flow.path}/events", 413, data=[[]] * 5000)["errorMessage"]
    flow.add("events", data="[]," * 5000)


def test_output_that_does_not_fit_fails_its_job_with_the_cause(client):
    write = {"name": "big", "runtime": "python", "output_user_data": ["d"]}
    write["code"] = "print([[]] * 20000, file=open('user_data/d.json', 'w'))"
    made = define(client, write, JOB | {"depends_on": ["big"]}, user_data=[{"name": "d"}])
    state = finished(client, made)
    assert state["by_status"] == {"failed": 1, "canceled": 1}
    assert "VULCAN_WORKFLOW_MAX_MB" in state["jobs"]["big"]["error"]


def test_a_workflow_that_was_left_hidden_does_not_count(small):
    async def leave_hidden(log):
        header = facts.Header(settings=records.Settings(name="lost"), owner="", is_hidden=True)
        return [await log.workflows.create("left", Origin("test"), header, 1) for _ in range(3)]

    hidden = on_log(small, leave_hidden)
    with small.client(headers={"X-Tenant-ID": "left"}) as client:
        assert client.get(f"/v1/workflows/{hidden[0]}").status_code == 404
        for _ in range(2):
            define(client, JOB, query="?run=false")
        before = stored_blobs(small)
        define(client, JOB, files=[{"name": "f", "content": "text"}], expect=429)
        assert stored_blobs(small) == before
        assert client.get("/v1/workflows").json()["total"] == 2


def test_a_stored_workflow_above_the_limits_opens_and_runs(directory):
    writer = {
        "name": "write",
        "command": "cat user_data/d.json | wc -c > f",
        "input_user_data": ["d"],
        "output_files": ["f"],
    }
    readers = JOB | {"name": "j{n}", "parameters": {"n": "1:3"}, "input_files": ["f"]}
    with Server(directory) as server:
        data = [{"name": "d", "data": "x" * 900_000}]
        made = define(server.http, writer, readers, files=[{"name": "f"}], user_data=data, query="?run=false")
    with Server(directory, workflow_max_mb=1, workflow_max_dependencies=1) as server:
        assert server.http.post(f"/v1/workflows/{made['id']}/run").status_code == 202
        assert finished(server.http, made)["by_status"] == {"completed": 4}
        assert file_of(server.http, made, "f") == "900002\n"
        assert server.http.post(f"{TORC}/workflows/{made['id']}/events", json={"data": "noted"}).status_code == 200
        assert server.http.post(f"{TORC}/workflows/{made['id']}/jobs", json=JOB).status_code == 422


def test_a_large_definition_is_recorded_whole_and_paged(server):
    writers = JOB | {"name": "w{n}", "parameters": {"n": "1:500"}, "output_files": ["f"], "command": "#" * 1200}
    readers = JOB | {"name": "r{n}", "parameters": {"n": "1:430"}, "input_files": ["f"]}
    made = define(server.http, writers, readers, files=[{"name": "f"}], query="?run=false")
    assert made["by_status"] == {"ready": 500, "blocked": 430}
    assert made["jobs"][-1]["depends_on"] == [each["id"] for each in made["jobs"][:500]]
    path = f"{TORC}/workflows/{made['id']}"
    rows = [(f"w{writer}", f"r{reader}") for writer in range(1, 501) for reader in range(1, 431)]
    for query, expected in [
        ("offset=214990", rows[214_990:]),
        ("limit=3&offset=1&reverse_sort=true", rows[::-1][1:4]),
        ("offset=209990&limit=20&sort_by=consumer_job_name", sorted(rows, key=lambda row: row[1])[209_990:210_010]),
    ]:
        page = server.get(f"{path}/job_file_relationships?{query}")
        assert [(each["producer_job_name"], each["consumer_job_name"]) for each in page["items"]] == expected
        assert page["total_count"] == len(rows)
    assert [each["command"] for each in server.get(f"{path}/jobs?name=w")["items"]] == ["#" * 1200] * 500


def test_workflows_are_listed_in_pages(server):
    with server.client(headers={"X-Tenant-ID": "listed"}) as client:
        ids = [Torc(client, description=f"{number % 7}").id for number in range(45)]
        listed = client.get("/v1/workflows?offset=2&limit=30").json()["workflows"]
        assert [each["id"] for each in listed] == ids[::-1][2:32]
        page = client.get(f"{TORC}/workflows?sort_by=description&offset=5&limit=4").json()
        assert [each["id"] for each in page["items"]] == [ids[35], ids[42], ids[1], ids[8]]
        assert page["count"] == 4
        assert client.get(f"{TORC}/workflows?description=3").json()["total_count"] == 6


class Steps:
    """A remote worker that has leased a `workflow` job."""

    def __init__(self, client, made):
        order = {"runtime": "workflow", "workflow": made["id"], "queue": "remote"}
        queued = client.post("/v1/workloads/async", json=order).json()
        self._client = client
        self._path = f"{JOBS}/{queued['id']}/workflow"
        Worker(client).take(queued["id"])

    def claim(self, **body):
        return self._client.post(f"{self._path}/claim", json=body).json()["steps"]

    def complete(self, step, outputs, **result):
        encoded = {f"outputs/{name}": base64.b64encode(data).decode() for name, data in outputs.items()}
        body = {"id": step["id"], "result": result, "outputs": encoded}
        assert self._client.post(f"{self._path}/complete", json=body).status_code == 204


def test_a_remote_step_keeps_all_its_outputs_and_leaves_no_others_behind(small, client):
    jobs = (JOB | {"name": name, "output_files": [name]} for name in ("good", "bad"))
    made = define(client, *jobs, files=[{"name": "good"}, {"name": "bad"}], query="?run=false")
    steps = Steps(client, made)
    good, bad = steps.claim(limit=2)
    steps.complete(good, {f"other-{number}": b"" for number in range(1000)} | {"good": b"last"})
    assert file_of(client, made, "good") == "last"
    before = stored_blobs(small)
    assert before < 100
    steps.complete(good, {"good": b"repeated"})
    steps.complete(bad, {"bad": b"of a failure"}, exit_code=2**70)
    assert stored_blobs(small) == before
    state = finished(client, made)
    assert state["by_status"] == {"completed": 1, "failed": 1}
    assert "cannot be recorded" in state["jobs"]["bad"]["error"]


def test_a_remote_claim_stops_at_a_size_and_brings_whole_inputs(server):
    content = "0123456789" * 900_000 + "!"
    readers = JOB | {"name": "j{n}", "parameters": {"n": "1:5"}, "input_files": ["f"]}
    with server.client(headers={"X-Tenant-ID": "claims"}) as client:
        made = define(client, readers, files=[{"name": "f", "content": content}], query="?run=false")
        files = [each["run"]["program"]["files"] for each in Steps(client, made).claim(limit=100)]
    assert [base64.b64decode(each["f"]["base64"]).decode() == content for each in files] == [True, True]
