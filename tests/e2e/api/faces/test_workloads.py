"""Creating, reading, listing, killing and repeating workloads through /v1."""

import re
from concurrent.futures import ThreadPoolExecutor

import pytest

SPECIFIED = {
    *("id", "status", "isolation", "runtime", "node_id", "input_hash", "output", "exit_code", "error"),
    *("cpu_limit", "mem_limit", "timeout_s", "duration_ms", "created_at", "started_at", "finished_at"),
}


@pytest.fixture
def tenant(request):
    """Return the headers of a tenant that no other test uses."""
    return {"X-Tenant-ID": request.node.originalname[-60:]}


@pytest.fixture
def created(server):
    """Return a workload that has been created, and so is held."""
    resources = {"cpus": 1, "mem_mb": 128, "timeout_s": 20}
    return server.post("/v1/workloads", 201, "node", "console.log(1)", isolation="isolate", resources=resources)


def test_a_created_workload_has_the_specified_fields_and_is_held(server, created):
    assert set(created) >= SPECIFIED
    assert re.fullmatch("[0-7][0-9A-HJKMNP-TV-Z]{25}", created["id"])
    assert [created[name] for name in ("status", "cpu_limit", "mem_limit", "timeout_s")] == ["pending", 1, 128, 20]
    assert {created[name] for name in ("output", "exit_code", "duration_ms", "started_at", "finished_at")} == {None}
    assert server.workload(created["id"], wait=0.3) == created


def test_a_held_workload_is_started_once_and_runs_to_its_end(server, created):
    path = f"/v1/workloads/{created['id']}"
    assert server.http.post(f"{path}/start").status_code == 202
    assert server.http.post(f"{path}/start").status_code == 409
    finished = server.workload(created["id"], wait=60)
    assert (finished["status"], finished["output"], finished["attempt"]) == ("completed", "MQo=", 1)
    assert finished["node_id"] == server.get("/v1/nodes")["nodes"][0]["id"]
    assert finished["created_at"] < finished["started_at"] < finished["finished_at"]
    assert server.event_types(created["id"]) == ["submitted", "queued", "started", "completed"]
    assert server.http.delete(path).status_code == 409


def test_only_the_runtime_is_required(server):
    queued = server.http.post("/v1/workloads/async", json={"runtime": "JS"})
    assert (queued.status_code, queued.json()["status"], queued.json()["timeout_s"]) == (202, "pending", 30)
    finished = server.get(f"{queued.headers['location']}?wait=60")
    assert [finished[name] for name in ("status", "runtime", "isolation")] == ["completed", "node", "isolate"]


def test_run_answers_202_when_the_wait_is_over_and_the_output_so_far_can_be_read(server):
    workload = server.post("/v1/workloads/run?wait=0.2", 202, "bash", "echo early; sleep 60")
    server.until_printed(workload["id"], "early")
    assert server.workload(workload["id"])["status"] == "running"
    server.http.delete(f"/v1/workloads/{workload['id']}")
    assert server.event_types(workload["id"]) == ["submitted", "started", "kill_requested", "killed"]


def test_a_held_workload_can_be_killed_once(server):
    path = f"/v1/workloads/{server.hold()}"
    killed = server.http.delete(path).json()
    assert (killed["status"], killed["started_at"]) == ("killed", None)
    assert killed["finished_at"]
    assert server.http.delete(path).status_code == 409
    assert server.http.post(f"{path}/start").status_code == 409


def test_a_kill_at_any_moment_ends_in_one_killed_event(server):
    for _ in range(15):
        workload_id = server.queue("bash", "sleep 60")
        assert server.http.delete(f"/v1/workloads/{workload_id}").json()["status"] == "killed"
        assert server.event_types(workload_id).count("killed") == 1


def test_a_read_sees_every_write_acknowledged_before_it(server, tenant):
    def write_then_read(_):
        workload_id = server.hold(headers=tenant)
        return server.http.get(f"/v1/workloads/{workload_id}", headers=tenant).status_code

    with ThreadPoolExecutor(8) as pool:
        assert set(pool.map(write_then_read, range(120))) == {200}
    for total in range(121, 126):
        server.hold(headers=tenant)
        assert server.get("/v1/stats", headers=tenant)["total"] == total


def test_lists_page_and_filter(server, tenant):
    ran = server.run("bash", "echo hi", labels={"team": "a:b"}, headers=tenant)["id"]
    held = [server.hold("node", headers=tenant) for _ in range(3)]

    def listed(query):
        page = server.get(f"/v1/workloads?{query}", headers=tenant)
        return [each["id"] for each in page["workloads"]], page["total"], page["limit"], page["offset"]

    everything = [*held[::-1], ran]
    assert listed("limit=2&offset=1") == (everything[1:3], 4, 2, 1)
    assert listed("limit=999") == (everything, 4, 100, 0)
    for unusable in ("", "limit=0&offset=-1", "limit=x&offset=1.5", f"offset={'9' * 5000}", "limit=²"):
        assert listed(unusable) == (everything, 4, 20, 0)
    for query in ("status=completed", "runtime=sh", "isolation=jail", "label=team=a:b", "label=team:a:b"):
        assert listed(query)[:2] == ([ran], 1)
    [entry] = server.get("/v1/workloads?status=completed", headers=tenant)["workloads"]
    assert set(entry) >= SPECIFIED
    assert (entry["output"], entry["stdout"]) == (None, None)


def test_stats_count_the_callers_workloads(server, tenant):
    empty = {"total": 0, "by_status": {}, "by_isolation": {}, "avg_duration_ms": 0}
    assert server.get("/v1/stats", headers=tenant) == empty
    durations = [server.run("bash", code, headers=tenant)["duration_ms"] for code in ("true", "false")]
    server.hold("wasm", headers=tenant)
    assert server.get("/v1/stats", headers=tenant) == {
        "total": 3,
        "by_status": {"completed": 1, "failed": 1, "pending": 1},
        "by_isolation": {"jail": 2, "isolate": 1},
        "avg_duration_ms": sum(durations) / 2,
    }


def test_another_tenants_workload_and_an_unknown_one_do_not_exist(server, tenant):
    theirs = server.run("bash", "touch out/a", headers=tenant)
    assert theirs["tenant"] == tenant["X-Tenant-ID"]
    reads = ["", "/logs", "/logs/history", "/output", "/events", "/artifacts", "/artifacts/a"]
    calls = [*(("GET", path) for path in reads), ("DELETE", ""), ("POST", "/start"), ("POST", "/rerun")]
    for workload_id in (theirs["id"], "0" * 26, "*", "%3E", "a.b", "a%20b", "%00", "%FF", "%2E%2E", "x" * 5000):
        for method, path in calls:
            response = server.http.request(method, f"/v1/workloads/{workload_id}{path}")
            assert (response.status_code, list(response.json())) == (404, ["error"]), (method, workload_id, path)


def test_a_batch_runs_in_order_or_not_at_all(server, tenant):
    good = [{"runtime": "bash", "code": f"echo {n}"} for n in range(30)]
    refused = server.http.post("/v1/workloads/batch", json={"workloads": [*good, {"runtime": "cobol"}]}, headers=tenant)
    assert refused.status_code == 400
    assert "workloads[30]" in refused.json()["error"]
    assert server.get("/v1/stats", headers=tenant)["total"] == 0
    ran = server.http.post("/v1/workloads/batch?wait=100", json={"workloads": good}, headers=tenant)
    assert ran.status_code == 200
    assert [each["stdout"] for each in ran.json()["workloads"]] == [f"{n}\n" for n in range(30)]
    queued = server.http.post("/v1/workloads/batch", json={"workloads": good[:1]}, headers=tenant)
    assert (queued.status_code, queued.json()["workloads"][0]["status"]) == (202, "pending")


def test_an_idempotency_key_makes_one_workload(server, tenant):
    headers = tenant | {"Idempotency-Key": "order 66.*"}
    code = "import os; print(os.urandom(9))"
    with ThreadPoolExecutor(8) as pool:
        ran = list(pool.map(lambda _: server.run("python", code, headers=headers), range(8)))
    assert all(each == ran[0] for each in ran)
    reordered = '{ "code": "import os; print(os.urandom(9))", "runtime": "python" }'
    assert server.http.post("/v1/workloads/async", content=reordered, headers=headers).json() == ran[0]
    assert "Idempotency-Key" in server.post("/v1/workloads/async", 409, "python", "other", headers=headers)["error"]
    assert server.get("/v1/stats", headers=tenant)["total"] == 1
    assert server.run("python", "", headers={"Idempotency-Key": "order 66.*"})["id"] != ran[0]["id"]


def test_a_batch_with_an_idempotency_key_is_queued_once(server, tenant):
    def send(count):
        batch = {"workloads": [{"runtime": "bash"}] * count}
        return server.http.post("/v1/workloads/batch?wait=60", json=batch, headers=tenant | {"Idempotency-Key": "k"})

    assert send(3).json() == send(3).json()
    assert send(4).status_code == 409
    assert server.get("/v1/stats", headers=tenant)["total"] == 3


def test_a_rerun_repeats_even_a_large_request(server):
    first = server.run("bash", "wc -c; cat note", input="x" * 5_000_000, files={"note": "kept"}, labels={"a": "b"})
    accepted = server.http.post(f"/v1/workloads/{first['id']}/rerun")
    assert accepted.status_code == 202
    second = server.workload(accepted.json()["id"], wait=60)
    assert (second["rerun_of"], second["stdout"], second["labels"]) == (first["id"], "5000000\nkept", {"a": "b"})
    assert second["id"] != first["id"]


def test_events_name_their_actor_and_carry_the_trace(server):
    version_and_trace = f"00-{'1' * 32}"
    traceparent = f"{version_and_trace}-{'2' * 16}-01"
    workload = server.run("bash", "true", headers={"X-Remote-User": "builder", "traceparent": traceparent})
    events = server.get(f"/v1/workloads/{workload['id']}/events")["events"]
    node = f"node:{workload['node_id']}"
    assert [event["actor"] for event in events] == ["user:builder", node, node]
    assert all(event["trace"]["traceparent"].startswith(version_and_trace) for event in events)
    assert events[0]["data"]["program"] == {"code": "true"}


def test_an_artifact_is_served_as_a_download(server):
    workload = server.run("bash", "echo '<script>' > out/page.html")
    response = server.http.get(f"/v1/workloads/{workload['id']}/artifacts/page.html")
    assert response.text == "<script>\n"
    assert response.headers["content-disposition"].startswith("attachment")
    assert "sandbox" in response.headers["content-security-policy"]
    assert server.http.get(f"/v1/workloads/{workload['id']}/artifacts/%2E%2E/main.sh").status_code == 404
