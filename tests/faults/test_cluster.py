import copy
import itertools
import signal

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
    return torment(cluster, seed=1, workloads=100, faults=len(SHORT), only=SHORT)[0]


def test_a_short_run_of_faults_loses_nothing(evidence):
    assert (checker.violations(evidence), bool(evidence.graphs)) == ([], True)


PLANTS = {
    "2 terminal events": lambda e, w: e.events.append({"type": "workload.failed", "aggregate": w}),
    "0 terminal events": lambda e, w: e.events.remove([x for x in e.events if x["aggregate"] == w][-1]),
    "2 workloads": lambda e, w: e.events.append(next(x for x in e.events if x["aggregate"] == w)),
    "own output": lambda e, w: e.workloads[w].update(stdout="another's\n"),
    "numbers have a gap": lambda e, w: e.lines[w].pop(-3),
    "have a gap or a repeat": lambda e, w: e.lines[w][-1].update(line=e.lines[w][-2]["line"]),
    "a read missed": lambda e, w: e.stale_reads.append(w),
    "2 instances": lambda e, w: e.instances.update(s0=2),
    "each job once": lambda e, w: e.graphs.update({1: ("completed", 6, "11\n12\n13\n")}),
    "audit verify": lambda e, w: setattr(e, "audit", "1 problems"),
}


@pytest.mark.parametrize("violation", PLANTS)
def test_the_checker_catches_a_planted_violation(evidence, violation):
    planted = copy.deepcopy(evidence)
    PLANTS[violation](planted, next(iter(planted.workloads)))
    assert any(violation in found for found in checker.violations(planted))


def executor_of(cluster, workload_id):
    node_id = cluster.api.workload(workload_id)["node_id"]
    return next(each for each in cluster.roles["executor"] if (each.data / "node-id").read_text().strip() == node_id)


def test_restarting_the_other_roles_never_starts_a_running_workload_twice(cluster, evidence):
    workload_id = cluster.api.queue("bash", "echo up; sleep 200", resources={"timeout_s": 200})
    cluster.api.until_printed(workload_id, "up")
    for server in (cluster.leader("scheduler"), cluster.leader("projector"), cluster.api):
        server.stop(signal.SIGKILL)
        server.start()
    until(lambda: cluster.api.http.post("/v1/workloads/run", json={"runtime": "bash"}).status_code == 200)
    assert cluster.api.http.delete(f"/v1/workloads/{workload_id}").json()["stdout"] == "up\n"
    assert cluster.api.event_types(workload_id) == ["submitted", "started", "kill_requested", "killed"]


def test_a_paused_node_is_fenced_stops_its_program_and_writes_no_result(cluster, evidence):
    api = cluster.api
    workload_id = api.queue("bash", "echo up; sleep 7104", resources={"timeout_s": 200})
    api.until_printed(workload_id, "up")
    paused = executor_of(cluster, workload_id)
    program = until(lambda: paused.sleeping(7104))[0]
    paused.process.suspend()
    try:
        until(lambda: api.workload(workload_id)["attempt"] == 2, 60)
        assert sorted(node["status"] for node in api.get("/v1/nodes")["nodes"]) == ["lost", "ready"]
    finally:
        paused.process.resume()
    until(lambda: not program.is_running(), what="the end of the fenced program")
    api.http.delete(f"/v1/workloads/{workload_id}")
    assert api.event_types(workload_id) == ["submitted", "started", "lost", "started", "kill_requested", "killed"]


@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_service_moves_when_its_executor_fails_and_its_events_resume_on_another_node(cluster, evidence, fault):
    here, there = (Services(each, f"moved-{fault}") for each in cluster.roles["api"])
    with here.events("include_logs=true") as events:
        here.deploy("a", "echo up; exec sleep 7501")
        seen = list(itertools.islice(events, 3))
    [victim] = [each for each in cluster.roles["executor"] if each.sleeping(7501)]
    victim.stop(signal.SIGKILL) if fault == "kill" else victim.process.suspend()
    try:
        with there.events("include_logs=true", headers={"Last-Event-ID": str(seen[-1]["id"])}) as events:
            seen += itertools.islice(events, 3)
    finally:
        victim.start() if fault == "kill" else victim.process.resume()
    assert [each["event_type"][8:] for each in seen] == ["deployed", "started", "log", "lost", "started", "log"]
    until(lambda: not victim.sleeping(7501), what="the end of the fenced instance")
    assert (len(cluster.sleeping(7501)), there.lines("a")) == (1, ["up", "up"])
    there.delete_all()


def test_without_postgres_reads_get_503_and_work_goes_on(cluster, evidence):
    cluster.postgres.stop()
    try:
        workload_id = cluster.api.queue("bash", "echo meanwhile")
        refused, ready = cluster.api.http.get("/v1/stats"), cluster.api.http.get("/readyz")
        health = cluster.api.http.get("/health")
        until(lambda: cluster.api.event_types(workload_id)[-1] == "completed")
    finally:
        cluster.postgres.start()
    assert (refused.status_code, refused.headers["retry-after"], ready.status_code) == (503, "1", 503)
    assert [part for part, state in ready.json()["checks"].items() if state != "ok"] == ["views"]
    assert (health.status_code, health.json()["status"], health.json()["components"]["registry"]) == (
        503,
        "unhealthy",
        "down",
    )
    assert until(lambda: cluster.api.http.get(f"/v1/workloads/{workload_id}").json().get("stdout")) == "meanwhile\n"


def test_a_drained_node_finishes_its_work_and_takes_no_more(cluster, evidence):
    api = cluster.api
    workload_id = api.queue("bash", "echo up; sleep 3")
    api.until_printed(workload_id, "up")
    node_id = api.workload(workload_id)["node_id"]
    assert "is drained" in api.operate("drain", node_id)
    assert api.event_types(workload_id) == ["submitted", "started", "completed"]
    assert node_id not in {api.run("bash", "")["node_id"] for _ in range(4)}
