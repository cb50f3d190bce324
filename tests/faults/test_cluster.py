"""A cluster under faults. The tests share one, and each asks for `evidence` so that the fault run comes first."""

import copy
import itertools
import signal
from contextlib import contextmanager

import pytest

from tests.faults import checker
from tests.faults.cluster import running_cluster
from tests.faults.nemesis import torment
from tests.support.services import Services
from tests.support.waiting import until

SHORT = [
    ("kill", "stream leader"),
    ("kill", "executor"),
    ("kill", "scheduler"),
    ("pause", "api"),
    ("pause", "projector"),
    ("stop", "postgres"),
    ("fill", "disk"),
]


@pytest.fixture(scope="module")
def cluster(scratch):
    with scratch() as directory, running_cluster(directory) as running:
        yield running


@pytest.fixture(scope="module")
def evidence(cluster):
    collected, _ = torment(cluster, seed=1, workloads=100, faults=len(SHORT), only=SHORT)
    return collected


def test_a_short_run_of_faults_loses_nothing(evidence):
    assert checker.violations(evidence) == []
    assert evidence.graphs


def events_of(evidence, workload_id):
    return [event for event in evidence.events if event["aggregate"] == workload_id]


def end_twice(evidence, workload_id):
    evidence.events.append({"type": "workload.failed", "aggregate": workload_id})


def never_end(evidence, workload_id):
    evidence.events.remove(events_of(evidence, workload_id)[-1])


def submit_twice(evidence, workload_id):
    evidence.events.append(events_of(evidence, workload_id)[0])


def mix_up_output(evidence, workload_id):
    evidence.workloads[workload_id]["stdout"] = "another's\n"


def drop_a_line(evidence, workload_id):
    del evidence.lines[workload_id][-3]


def repeat_a_line(evidence, workload_id):
    lines = evidence.lines[workload_id]
    lines[-1]["line"] = lines[-2]["line"]


def miss_a_write(evidence, workload_id):
    evidence.stale_reads.append(workload_id)


def double_a_service(evidence, _):
    evidence.instances["s0"] = 2


def run_a_job_twice(evidence, _):
    evidence.graphs[1] = ("completed", 6, "11\n12\n13\n")


def fail_the_audit(evidence, _):
    evidence.audit = "1 problems"


# What the checker must say, and the change to the evidence that should make it say so.
PLANTS = {
    "2 terminal events": end_twice,
    "0 terminal events": never_end,
    "2 workloads": submit_twice,
    "own output": mix_up_output,
    "numbers have a gap": drop_a_line,
    "have a gap or a repeat": repeat_a_line,
    "a read missed": miss_a_write,
    "2 instances": double_a_service,
    "each job once": run_a_job_twice,
    "audit verify": fail_the_audit,
}


@pytest.mark.parametrize("violation", PLANTS)
def test_the_checker_catches_a_planted_violation(evidence, violation):
    planted = copy.deepcopy(evidence)
    PLANTS[violation](planted, next(iter(planted.workloads)))
    assert any(violation in found for found in checker.violations(planted))


@contextmanager
def killed(server):
    server.stop(signal.SIGKILL)
    try:
        yield
    finally:
        server.start()


@contextmanager
def paused(server):
    server.process.suspend()
    try:
        yield
    finally:
        server.process.resume()


def executor_of(cluster, workload_id):
    node_id = cluster.api.workload(workload_id)["node_id"]
    return next(each for each in cluster.roles["executor"] if (each.data / "node-id").read_text().strip() == node_id)


def test_restarting_the_other_roles_never_starts_a_running_workload_twice(cluster, evidence):
    workload_id = cluster.api.queue("bash", "echo up; cat", stdin="open", resources={"timeout_s": 200})
    cluster.api.until_printed(workload_id, "up")
    for server in (cluster.leader("scheduler"), cluster.leader("projector"), cluster.api):
        server.stop(signal.SIGKILL)
        server.start()
    until(lambda: cluster.api.http.post("/v1/workloads/run", json={"runtime": "bash"}).status_code == 200)
    assert cluster.api.http.post(f"/v1/workloads/{workload_id}/input", content="sent\n").status_code == 200
    cluster.api.until_printed(workload_id, "sent")
    assert cluster.api.http.delete(f"/v1/workloads/{workload_id}").json()["stdout"] == "up\nsent\n"
    assert cluster.api.event_types(workload_id) == ["submitted", "started", "input_sent", "kill_requested", "killed"]


def test_a_paused_node_is_fenced_stops_its_program_and_writes_no_result(cluster, evidence):
    api = cluster.api
    workload_id = api.queue("bash", "echo up; sleep 7104", resources={"timeout_s": 200})
    api.until_printed(workload_id, "up")
    executor = executor_of(cluster, workload_id)
    program = until(lambda: executor.sleeping(7104))[0]
    with paused(executor):
        until(lambda: api.workload(workload_id)["attempt"] == 2, 60)
        assert sorted(node["status"] for node in api.get("/v1/nodes")["nodes"]) == ["lost", "ready"]
    until(lambda: not program.is_running(), what="the end of the fenced program")
    api.http.delete(f"/v1/workloads/{workload_id}")
    assert api.event_types(workload_id) == ["submitted", "started", "lost", "started", "kill_requested", "killed"]


@pytest.mark.parametrize("fault", [killed, paused], ids=["kill", "pause"])
def test_a_service_moves_when_its_executor_fails_and_its_events_resume_on_another_node(cluster, evidence, fault):
    here, there = (Services(each, f"moved-{fault.__name__}") for each in cluster.roles["api"])
    with here.events("include_logs=true") as events:
        here.deploy("a", "echo up; exec sleep 7501")
        seen = list(itertools.islice(events, 3))
    [victim] = [each for each in cluster.roles["executor"] if each.sleeping(7501)]
    with fault(victim), there.events("include_logs=true", headers={"Last-Event-ID": str(seen[-1]["id"])}) as events:
        seen += itertools.islice(events, 3)
    types = [each["event_type"].removeprefix("service_") for each in seen]
    assert types == ["deployed", "started", "log", "lost", "started", "log"]
    until(lambda: not victim.sleeping(7501), what="the end of the fenced instance")
    assert len(cluster.sleeping(7501)) == 1
    assert there.lines("a") == ["up", "up"]
    there.delete_all()


def test_without_postgres_reads_get_503_and_work_goes_on(cluster, evidence):
    cluster.postgres.stop()
    try:
        workload_id = cluster.api.queue("bash", "echo meanwhile")
        refused = cluster.api.http.get("/v1/stats")
        ready = cluster.api.http.get("/readyz")
        health = cluster.api.http.get("/health")
        until(lambda: cluster.api.event_types(workload_id)[-1] == "completed")
    finally:
        cluster.postgres.start()
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "1")
    assert ready.status_code == 503
    assert [part for part, state in ready.json()["checks"].items() if state != "ok"] == ["views"]
    assert (health.status_code, health.json()["status"]) == (503, "unhealthy")
    assert health.json()["components"]["registry"] == "down"
    assert until(lambda: cluster.api.http.get(f"/v1/workloads/{workload_id}").json().get("stdout")) == "meanwhile\n"


def test_a_drained_node_finishes_its_work_and_takes_no_more(cluster, evidence):
    api = cluster.api
    workload_id = api.queue("bash", "echo up; sleep 3")
    api.until_printed(workload_id, "up")
    node_id = api.workload(workload_id)["node_id"]
    assert "is drained" in api.operate("drain", node_id)
    assert api.event_types(workload_id) == ["submitted", "started", "completed"]
    assert node_id not in {api.run("bash", "")["node_id"] for _ in range(4)}
