"""One tenant cannot take another's credentials, or all of a node."""

import os
from contextlib import ExitStack
from urllib.parse import urlsplit

import pytest

from tests.support.credentials import bearer
from tests.support.sandboxes import Box
from tests.support.server import Server
from tests.support.services import Services
from tests.support.waiting import until

# This is the path of a sandbox on the worker that calls itself `mine`.
ON_MINE = "/sandboxes/sbx-vulcan-mine-00000000-0000-4000-8000-000000000000"


@pytest.fixture(scope="module")
def full(scratch):
    """Yield a server with no room for sandboxes of its own, and a client for each kind of key."""
    with scratch() as path, Server(path, max_live_sandboxes=0, pool_mb=0) as server:
        keys = {
            "acme admin": server.new_key("acme", "--scope", "admin"),
            "globex admin": server.new_key("globex", "--scope", "admin"),
            "operator": server.new_key("ops", "--scope", "operator"),
        }
        yield server, {name: server.client(headers=bearer(key)) for name, key in keys.items()}


def register(client, name, host, **fields):
    """Register a sandbox worker. Its URL is only ever named in a redirect, which is not followed."""
    body = {"base_url": f"http://{host}.test", "total_cores": 8, **fields}
    return client.put(f"/internal/workers/{name}/registration", json=body)


def sent_to(answer):
    """Return the host to which the answer redirects, or its status if it is no redirect."""
    if answer.status_code == 307:
        return urlsplit(answer.headers["location"]).netloc
    return answer.status_code


@pytest.fixture
def acme_with_a_worker(full):
    """Yield the client of a tenant that has registered a worker called `mine`."""
    _, clients = full
    acme = clients["acme admin"]
    assert register(acme, "mine", "acme").json()["worker_id"] == "mine"
    yield acme
    acme.delete("/internal/workers/mine/registration")


def test_a_tenants_worker_is_given_no_other_tenants_request(full, acme_with_a_worker):
    server, clients = full
    acme, globex = acme_with_a_worker, clients["globex admin"]
    assert [sent_to(each.post("/sandboxes")) for each in (acme, globex)] == ["acme.test", 503]
    assert [sent_to(each.get(ON_MINE)) for each in (acme, globex, server.http)] == ["acme.test", 404, 401]


def test_a_tenants_worker_is_listed_only_for_that_tenant(full, acme_with_a_worker):
    _, clients = full
    assert "mine" in acme_with_a_worker.get("/v1/nodes").text
    assert "mine" not in clients["globex admin"].get("/v1/nodes").text


def test_two_tenants_may_each_have_a_worker_of_the_same_name(full, acme_with_a_worker):
    _, clients = full
    acme, globex = acme_with_a_worker, clients["globex admin"]
    register(globex, "mine", "globex")
    assert [sent_to(each.get(ON_MINE)) for each in (acme, globex)] == ["acme.test", "globex.test"]
    assert globex.delete("/internal/workers/mine/registration").status_code == 204
    assert [sent_to(each.get(ON_MINE)) for each in (acme, globex)] == ["acme.test", 404]


def test_a_tenants_worker_learns_nothing_of_what_other_tenants_ask_for(full):
    server, clients = full
    acme, globex = clients["acme admin"], clients["globex admin"]
    register(acme, "curious", "acme", hardware_sku="m4")
    globex.post("/sandboxes", json={"image": "globex-secret", "hardware_sku": "m4"})
    acme.post("/sandboxes", json={"image": "acme-own", "hardware_sku": "m4"})
    assigned = "".join(acme.post("/internal/workers/curious/vm-start").text for _ in range(8))
    assert "acme-own" in assigned
    assert "globex-secret" not in assigned
    acme.post("/internal/workers/curious/vm-events", json={"event": "ready", "local_vm_id": "1", "image": "acme-own"})
    assert "acme-own" not in server.http.get("/metrics/sandboxes").text
    acme.delete("/internal/workers/curious/registration")


def test_only_the_operators_worker_serves_everyone_and_no_tenant_can_change_it(full):
    _, clients = full
    acme, globex, operator = clients.values()
    assert operator.get("/v1/caller").json()["scopes"] == ["admin", "operator"]
    register(operator, "shared", "operator")
    assert register(acme, "shared", "acme").status_code == 409
    acme.delete("/internal/workers/shared/registration")
    assert [sent_to(each.post("/sandboxes")) for each in (acme, globex)] == ["operator.test"] * 2
    operator.delete("/internal/workers/shared/registration")


def test_one_tenants_registrations_use_up_nobody_elses(full):
    _, clients = full
    acme, globex, operator = clients.values()
    assert {register(acme, f"many{number}", "acme", hardware_sku="x").status_code for number in range(1000)} == {200}
    assert register(acme, "one_more", "acme").status_code == 429
    assert [register(each, "few", "other", hardware_sku="x").status_code for each in (globex, operator)] == [200, 200]
    acme.delete("/internal/workers/many0/registration")
    assert register(acme, "one_more", "acme", hardware_sku="x").status_code == 200


@pytest.fixture(scope="module")
def eight_gigabytes(scratch):
    with scratch() as path, Server(path, node_mem_mb=8192, pool_mb=0) as server:
        yield server


def test_idle_services_leave_room_for_workloads_and_for_other_tenants(eight_gigabytes):
    greedy = Services(eight_gigabytes, "greedy")
    modest = Services(eight_gigabytes, "modest")
    for name in ("first", "second"):
        greedy.deploy(name, resources={"mem_mb": 4096})
    greedy.until("first", status="running")
    modest.deploy("small")
    modest.until("small", status="running")
    assert eight_gigabytes.run("bash", "echo ran", headers={"X-Tenant-ID": "modest"})["stdout"] == "ran\n"
    assert "room on a node" in greedy.get("second")["waiting_for"]

    greedy.http.delete("/services/first?force=true")
    greedy.until("second", status="running")
    greedy.delete_all()
    modest.delete_all()


def test_a_waiting_workload_says_what_it_waits_for(eight_gigabytes):
    server = eight_gigabytes
    services = Services(server, "greedy")
    server.operate("quotas", "set", "stopped", "--running", 1)
    stopped = {"X-Tenant-ID": "stopped"}
    running = server.queue("bash", "sleep 100", headers=stopped)
    services.deploy("large", resources={"mem_mb": 4096})
    services.until("large", status="running")
    until(lambda: server.get(f"/v1/workloads/{running}", headers=stopped)["status"] == "running")
    # The service and the running workload together leave less than half of the node's memory.
    expected = {
        server.hold(): "a request to start it",
        server.queue("bash", "", not_before="2999-01-01T00:00:00Z"): "its time, 2999-01-01T00:00:00+00:00",
        server.queue("bash", "true", queue="remote"): "a remote worker",
        server.queue("bash", "", resources={"mem_mb": 4096}): "and 4096 are needed; sandboxes and services hold 4096",
    }

    def all_say_why():
        listed = {each["id"]: each["waiting_for"] for each in server.get("/v1/workloads")["workloads"]}
        return all(reason in listed[each] for each, reason in expected.items())

    until(all_say_why)
    over_quota = server.post("/v1/workloads/run?wait=1", 202, "bash", "", headers=stopped)
    assert over_quota["waiting_for"] == "room in its tenant's quota of 1 running"
    assert server.http.delete(f"/v1/workloads/{running}", headers=stopped).json()["waiting_for"] is None
    services.delete_all()


def test_long_leases_leave_sandboxes_for_other_tenants(eight_gigabytes):
    greedy = eight_gigabytes.client(headers={"X-Tenant-ID": "greedy"})
    modest = eight_gigabytes.client(headers={"X-Tenant-ID": "modest"})
    with ExitStack() as stack:
        for _ in range(os.cpu_count()):
            stack.enter_context(Box.create(greedy, ttl_seconds=7 * 86400))
        refused = greedy.post("/sandboxes")
        assert refused.status_code == 503
        assert "(VULCAN_TENANT_MAX_LIVE_SANDBOXES). Delete one, or raise that setting" in refused.text
        assert stack.enter_context(Box.create(modest)).prints("echo mine") == "mine\n"


def test_a_service_that_would_leave_no_room_for_workloads_is_refused_with_the_setting(directory):
    with Server(directory, node_mem_mb=4096, pool_mb=0) as server:
        refused = Services(server, "acme").post("huge", resources={"mem_mb": 4096})
        assert refused.status_code == 400
        assert "VULCAN_LONG_LIVED_MEM_PERCENT" in refused.text
