"""What the Torc client does not show: the specification's own forms, errors, access, races and crashes."""

import itertools
import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.credentials import bearer
from tests.support.server import Server
from tests.support.workflows import TORC, Torc


@pytest.fixture
def flow(server):
    return Torc(server.http)


def test_the_specifications_forms_work_too(flow):
    job = flow.job("a")
    flow.act("initialize_jobs")
    assert flow.call("GET", f"/jobs?workflow_id={flow.id}&status=2")["items"][0]["status_code"] == 2
    assert flow.act("claim_jobs_based_on_resources", num_cpus=1, memory_gb=1)["jobs"][0]["status"] == "pending"
    assert flow.call("POST", f"/jobs/{job}/manage_status_change", status=4)["status"] == "running"
    assert flow.call("PATCH", f"/jobs/{job}", priority=3)["command"] == "true"
    assert flow.complete("a")["status_code"] == 5
    assert flow.call("PATCH", flow.path, description="d")["name"] == "w"
    assert flow.act("cancel")["is_canceled"]


def test_lists_are_paged_filtered_and_sorted(flow):
    flow.many(25)
    page = flow.call("GET", f"{flow.path}/jobs?offset=1&limit=2&sort_by=name&reverse_sort=true&name=j1")
    assert [each["name"] for each in page.pop("items")] == ["j18", "j17"]
    assert page == {"offset": 1, "count": 2, "total_count": 11, "limit": 2, "max_limit": 10000, "has_more": True}
    assert flow.call("GET", f"{flow.path}/jobs?limit=99999")["limit"] == 10000
    assert "priority" in flow.call("GET", f"{flow.path}/jobs?sort_by=nothing", 400)["error"]["message"]


def test_what_is_missing_has_the_envelope(flow):
    missing = flow.call("GET", "/workflows/999999", 404)["error"]
    assert missing == {"error": "NotFound", "message": "Workflow 999999 not found"}


def test_a_refused_transition_has_the_envelope(flow):
    flow.job("a")
    flow.act("initialize_jobs")
    flow.complete("a")
    refused = flow.call("POST", f"/jobs/{flow.ids['a']}/manage_status_change", 422, status="ready")
    assert refused["error"]["error"] == "ValidationError"
    assert refused["code"] == 422
    assert refused["errorMessage"] == "Cannot transition from 'completed' to 'ready'"


def test_a_bad_request_names_its_cause(flow):
    for status, cause, path, body in [
        (400, "workflow_id", "/jobs", {"name": "b", "command": ""}),
        (400, "64-bit", f"/workflows/{2**63}/cancel", {}),
        (400, "command", "/jobs", {"workflow_id": flow.id, "name": "b"}),
        (422, "runtime", f"{flow.path}/resource_requirements", {"name": "r", "runtime": "1 hour"}),
        (422, "memory", f"{flow.path}/resource_requirements", {"name": "r", "memory": "lots"}),
        (422, "rules", f"{flow.path}/failure_handlers", {"name": "h", "rules": "{"}),
        (422, "trigger_type", f"{flow.path}/actions", {"trigger_type": "never", "action_type": "a"}),
    ]:
        assert cause in json.dumps(flow.call("POST", path, status, **body)), body


def test_a_body_that_is_not_json_is_refused(server):
    assert server.http.post(f"{TORC}/workflows", content="{").status_code == 400


def test_a_cycle_is_named(flow):
    first = flow.job("a")
    flow.call("PATCH", f"/jobs/{first}", depends_on_job_ids=[flow.job("b", "a")])
    assert "a -> b -> a" in flow.act("initialize_jobs", 422)["errorMessage"]
    assert set(flow.statuses().values()) == {"uninitialized"}


@pytest.mark.parametrize(
    ("status", "bad", "field"),
    [
        (422, {"depends_on_job_ids": [5]}, "depends_on_job_ids"),
        (422, {"name": "good"}, "name"),
        (400, {"priority": "1"}, "priority"),
    ],
)
def test_a_bulk_with_one_bad_job_creates_none(flow, status, bad, field):
    good = {"workflow_id": flow.id, "name": "good", "command": "true"}
    shown = json.dumps(flow.call("POST", "/bulk_jobs", status, jobs=[good, good | {"name": "odd"} | bad]))
    assert field in shown
    assert bad.get("name", "odd") in shown
    assert flow.statuses() == {}


def test_the_stream_tells_every_change_and_resumes(server, flow):
    with server.stream(f"{TORC}{flow.path}/events/stream") as events:
        flow.job("a")
        flow.act("initialize_jobs")
        first, second = itertools.islice(events, 2)
    assert json.loads(second.data)["data"]["statuses"] == {"ready": [flow.ids["a"]]}
    with server.stream(f"{TORC}{flow.path}/events/stream", headers={"Last-Event-ID": first.id}) as events:
        assert next(events) == second
        flow.call("DELETE", flow.path)
        assert [json.loads(each.data)["event_type"] for each in events] == ["workflow.deleted"]


@pytest.fixture(scope="module")
def users(scratch):
    """The clients of ann, bob and the administrator root, on a server that enforces access control."""
    with scratch() as directory, Server(directory, enforce_access_control=True, admins="root") as server:
        yield [server.client(headers={"X-Remote-User": name}) for name in ("ann", "bob", "root")]


@pytest.fixture
def anns_flow(users):
    flow = Torc(users[0], user="someone else")
    flow.job("a")
    yield flow
    flow.call("DELETE", flow.path)


def sees(client, flow):
    """Return whether a client may use the server's only workflow, on which every route must agree."""
    paths = (f"{TORC}/jobs/{flow.ids['a']}", TORC + flow.path, f"/v1/workflows/{flow.id}")
    statuses = {client.get(path).status_code for path in paths}
    assert statuses in ({200}, {403})
    is_seen = statuses == {200}
    assert client.get(f"{TORC}/workflows").json()["total_count"] == int(is_seen)
    return is_seen


def test_an_enforced_workflow_is_seen_by_its_owner_and_by_administrators(users, anns_flow):
    ann, bob, root = users
    assert sees(ann, anns_flow)
    assert not sees(bob, anns_flow)
    assert sees(root, anns_flow)
    assert anns_flow.call("GET", anns_flow.path)["user"] == "ann"


def test_only_an_administrator_makes_groups_and_adds_members(users):
    ann, bob, root = users
    assert ann.post(f"{TORC}/access_groups", json={"name": "staff"}).status_code == 403
    group = root.post(f"{TORC}/access_groups", json={"name": "staff"}).json()["id"]
    members = f"{TORC}/access_groups/{group}/members"
    assert bob.post(members, json={"user_name": "bob"}).status_code == 403
    assert root.post(members, json={"user_name": "bob"}).status_code == 200


def test_a_member_of_a_group_sees_what_is_shared_with_it_and_cannot_delete_that(users, anns_flow):
    _, bob, root = users
    group = root.post(f"{TORC}/access_groups", json={"name": "team"}).json()["id"]
    members = f"{TORC}/access_groups/{group}/members"
    root.post(members, json={"user_name": "bob"})
    anns_flow.act(f"access_groups/{group}")
    assert sees(bob, anns_flow)
    assert bob.delete(TORC + anns_flow.path).status_code == 403
    root.delete(f"{members}/bob")
    assert not sees(bob, anns_flow)
    assert anns_flow.call("GET", f"/access_check/{anns_flow.id}/bob")["has_access"] is False


@pytest.fixture(scope="module")
def two_nodes(scratch):
    with scratch() as one, scratch() as other, Server(one) as first:
        nats_url = (first.data / "nats-url").read_text().strip()
        with Server(other, roles=["api", "projector"], nats_url=nats_url) as second:
            yield first, second


def test_sixteen_workers_on_two_nodes_claim_each_of_5000_jobs_once(two_nodes):
    flow = Torc(two_nodes[0].http)
    jobs = flow.many(5000)
    flow.act("initialize_jobs")

    def work(number):
        path = f"{TORC}{flow.path}/claim_next_jobs?limit={1 + number}"
        claimed = []
        with two_nodes[number % 2].client() as client:
            while got := client.post(path).json()["jobs"]:
                claimed += [each["id"] for each in got]
        return claimed

    with ThreadPoolExecutor(16) as pool:
        shares = list(pool.map(work, range(16)))
    assert sorted(itertools.chain(*shares)) == jobs
    assert any(shares[::2]), "nothing was claimed through the first node"
    assert any(shares[1::2]), "nothing was claimed through the second node"


def test_workflows_that_are_made_at_once_on_two_nodes_get_different_ids(two_nodes):
    def make(number):
        with two_nodes[number % 2].client(headers={"X-Tenant-ID": f"t{number}"}) as client:
            return Torc(client).id

    with ThreadPoolExecutor(16) as pool:
        assert len(set(pool.map(make, range(16)))) == 16


def test_a_crash_in_a_large_bulk_leaves_none_of_it(directory):
    with Server(directory) as server, ThreadPoolExecutor() as pool:
        flow = Torc(server.http)
        flow.job("before")
        with server.stream("/v1/events") as events:
            pool.submit(flow.many, 900, command="#" * 10_000)
            next(each for each in events if "workflow.staged" in each.data[:200])
            server.stop(signal.SIGKILL)
        flow.http = server.start().http
        assert len(flow.statuses()) in (1, 901)
        flow.call("DELETE", f"{flow.path}/jobs")
        flow.many(100, command="é" * 10_000)
        flow.act("initialize_jobs")
        before = flow.call("GET", f"{flow.path}/jobs"), flow.call("GET", "/workflows")
        server.stop()
        flow.http = server.start().http
        server.operate("projections", "rebuild")
        assert (flow.call("GET", f"{flow.path}/jobs"), flow.call("GET", "/workflows")) == before
        assert server.operate("audit", "verify").startswith("no problems")


def test_reloading_counts_only_the_users_of_the_callers_tenant(guarded):
    for user in ("counted/ann", "counted/bob", "uncounted/eve"):
        guarded.add_user(user, "a password")
    with guarded.client(headers=bearer(guarded.new_key("counted", "--scope", "admin"))) as admin:
        assert admin.post(f"{TORC}/admin/reload-auth").json()["user_count"] == 2
