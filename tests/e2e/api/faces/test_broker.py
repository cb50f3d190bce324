"""One broker and two workers as separate processes, with JWTs; and a worker that registers over HTTP."""

import signal
from contextlib import ExitStack
from pathlib import Path
from urllib.parse import parse_qs, urlsplit

import pytest

from tests.support.credentials import SECRET, bearer, fresh_tokens, internal_token, token
from tests.support.sandboxes import Box, connect_as, following
from tests.support.server import Server
from tests.support.waiting import until

INNER_SERVER = (Path(__file__).parents[3] / "support/inner_server.py").read_bytes()
UUID = "00000000-0000-4000-8000-000000000000"


@pytest.fixture(scope="module")
def nodes(scratch):
    """Yield the broker and the workers `small` and `large`. The last tests of this file stop the workers."""
    with ExitStack() as stack:

        def start(*roles, **settings):
            directory = stack.enter_context(scratch())
            return stack.enter_context(Server(directory, roles=roles, jwt_secret=SECRET, **settings))

        broker = start("api", "scheduler", "projector")
        shared = {"nats_url": (broker.data / "nats-url").read_text(), "max_live_sandboxes": 2, "lease_s": 4}
        yield {
            "broker": broker,
            "small": start("executor", hardware_sku="small", **shared),
            "large": start("executor", hardware_sku="large", **shared),
        }


@pytest.fixture
def client(nodes):
    return nodes["broker"].client(auth=fresh_tokens("acme"))


def availability(nodes):
    """Return the broker's samples of /metrics/sandboxes, each value as text under its name and labels."""
    lines = nodes["broker"].http.get("/metrics/sandboxes").text.splitlines()
    return dict(line.rsplit(" ", 1) for line in lines if not line.startswith("#"))


def node_id(server):
    return (server.data / "node-id").read_text().strip()


@pytest.fixture
def box(client):
    """Yield a sandbox on the worker `large`."""
    with Box.create(client, hardware_sku="large") as made:
        yield made


def test_the_broker_redirects_to_the_worker_that_the_id_names_and_the_worker_checks_the_caller(nodes, box):
    worker = nodes["large"]
    assert box.id.split("-")[2] == node_id(worker)
    routed = nodes["broker"].http.put(f"{box.path}/files?path=/a%20b")
    assert (routed.status_code, routed.headers["location"]) == (307, f"{worker.url}{box.path}/files?path=/a%20b")
    assert worker.http.get(box.path).status_code == 401
    assert worker.http.get(box.path, headers=bearer(token("globex"))).status_code == 403


def test_files_and_ports_are_served_by_the_worker(nodes, box):
    worker = nodes["large"]
    box.put("/workspace/server.py", INNER_SERVER)
    assert box.file("GET", "/workspace", "/list").json()["entries"][-1]["name"] == "server.py"
    box.prints("python3 server.py &")
    box.until_listening(8000)
    url = box.ok("GET", "/ports/8000/url")["url"]
    assert url.startswith(worker.url)
    assert worker.http.get(url).json()["path"] == "/"


def test_execs_and_terminals_are_served_by_the_worker(nodes, client, box):
    assert box.ok("POST", "/exec/code", json={"code": "print(6*7)"})["stdout"] == "42\n"
    exec_id = box.start("echo hi")
    assert box.ok("GET", f"/exec/{exec_id}/frames?wait=30")["frames"][0]["data"] == "hi\n"
    with connect_as(nodes["large"].client(auth=client.auth), f"{box.path}/exec/ws?command=tty") as terminal:
        assert terminal.recv(20).startswith(b"/dev/pts/")


def test_the_broker_lists_a_lease_that_the_worker_has_renewed(client, box):
    renewed = box.ok("PATCH", "/lease?ttl_seconds=99")
    assert renewed["expires_at"] == client.get("/sandboxes").json()["sandboxes"][0]["expires_at"]


def test_a_deleted_sandbox_and_an_unknown_id_are_not_found(client, box):
    box.call("DELETE")
    assert box.call("GET").status_code == 404
    for unknown in (f"sbx-vulcan-nobody-{UUID}", box.id.replace("vulcan", "other"), "nonsense"):
        assert client.get(f"/sandboxes/{unknown}").status_code == 404


def test_a_token_takes_one_client_through_the_broker_to_one_sandbox(nodes):
    once = bearer(token())
    broker = nodes["broker"].http
    location = broker.post("/sandboxes", headers=once).headers["location"]
    assert broker.post("/sandboxes", headers=once).status_code == 401
    assert broker.post("/sandboxes").status_code == 401
    made = broker.post(location, headers=once)
    assert made.status_code == 201
    assert broker.post(location, headers=once).status_code == 401
    assert following(broker, "DELETE", made.headers["location"], headers=bearer(token())).status_code == 204


def redirect_to_a_warm_machine(client, hardware_sku):
    """Return where the broker sends a new sandbox, or None while that worker is still starting its next machine."""
    location = client.post("/sandboxes", json={"hardware_sku": hardware_sku}).headers["location"]
    return location if "local_vm_id" in location else None


def test_placement_fills_the_workers_and_a_full_one_sends_the_client_on(nodes, client):
    with ExitStack() as stack:
        stack.enter_context(Box.create(client, hardware_sku="small"))
        hinted = until(lambda: redirect_to_a_warm_machine(client, "small"))
        assert any("warm" in name for name in availability(nodes))
        assert set(parse_qs(urlsplit(hinted).query)) == {"local_vm_id", "placement_retry"}
        stack.enter_context(Box.create(client, hardware_sku="small"))
        assert client.post("/sandboxes", json={"hardware_sku": "small"}).status_code == 503
        sent_on = client.post(hinted).headers["location"]
        assert sent_on.startswith(nodes["large"].url)
        assert sent_on.endswith("placement_retry=1")
        assert nodes["small"].metrics()["vulcan_broker_placement_retry_total",] == 1
        for _ in range(2):
            assert stack.enter_context(Box.create(client)).made["hardware_sku"] == "large"
        assert client.post("/sandboxes").status_code == 503
        counts = availability(nodes)
        assert counts["vulcan_sandboxes_workers"] == "2.0"
        assert counts["vulcan_sandboxes_live"] == "4.0"
        assert counts["vulcan_sandboxes_available"] == "0.0"


MAC_SHAPE = {"virtualization": "vetu", "image": "macos", "cpu": 2}
# This URL is only ever named in a redirect, which is not followed.
REGISTRATION = {"base_url": "http://worker.test:81/", "hardware_sku": "m4", "total_cores": 4, "max_live_sandboxes": 2}


class OutsideWorker:
    """A worker that registers over HTTP, played by the test."""

    def __init__(self, broker, name):
        self._broker = broker
        self._name = name

    def call(self, method, path, *, sub=None, **body):
        headers = bearer(internal_token(sub or self._name))
        return self._broker.http.request(method, f"/internal/workers/{self._name}/{path}", json=body, headers=headers)

    def register(self, **options):
        return self.call("PUT", "registration", **options, **REGISTRATION)

    def report(self, event, vm_id):
        return self.call("POST", "vm-events", event=event, local_vm_id=vm_id, **MAC_SHAPE)


@pytest.fixture
def mac(nodes):
    """Yield a worker that is not registered, before or afterwards."""
    worker = OutsideWorker(nodes["broker"], "mac1")
    yield worker
    worker.call("DELETE", "registration")


def ask_for_mac(client):
    return client.post("/sandboxes", json={"hardware_sku": "m4", "image": "macos", "cpu": 2})


def test_a_worker_must_register_first_and_with_its_own_token(client, mac):
    assert mac.report("ready", "vm1").status_code == 403
    assert mac.register(sub="mac2").status_code == 403
    assert client.put("/internal/workers/mac1/registration", json=REGISTRATION).status_code == 401


def test_a_worker_cannot_have_an_unusable_name_or_an_executors(nodes):
    assert OutsideWorker(nodes["broker"], "a-b").register().status_code == 400
    assert OutsideWorker(nodes["broker"], node_id(nodes["small"])).register().status_code == 409


def test_clients_are_sent_to_a_worker_while_it_is_registered(client, mac):
    lease = mac.register().json()
    assert lease["worker_id"] == "mac1"
    assert lease["lease_ttl_seconds"] > lease["heartbeat_interval_seconds"]
    routed = client.get(f"/sandboxes/sbx-{lease['broker_id']}-mac1-{UUID}")
    assert routed.headers["location"].startswith("http://worker.test:81/sandboxes/")
    assert ask_for_mac(client).headers["location"] == "http://worker.test:81/sandboxes?placement_retry=0"
    assert mac.call("DELETE", "registration").status_code == 204
    assert ask_for_mac(client).status_code == 503


def test_a_worker_is_told_to_start_what_is_in_demand_until_it_is_full(client, mac):
    mac.register()
    ask_for_mac(client)
    assigned = [mac.call("POST", "vm-start") for _ in range(4)]
    assert MAC_SHAPE in [each.json() for each in assigned[:2]]
    assert assigned[-1].status_code == 204


def test_a_ready_machine_outlasts_a_renewal_and_is_offered_to_one_client(nodes, client, mac):
    mac.register()
    assert mac.report("ready", "vm1").status_code == 204
    mac.register()
    assert availability(nodes)['vulcan_sandboxes_warm{cpu="2",image="macos",virtualization="vetu"}'] == "1.0"
    assert "local_vm_id=vm1" in ask_for_mac(client).headers["location"]
    assert "local_vm_id=vm1" not in ask_for_mac(client).headers["location"]


def test_a_worker_whose_machines_are_all_claimed_gets_no_client_until_one_is_retired(client, mac):
    mac.register()
    mac.report("claimed", "vm1")
    mac.report("claimed", "vm2")
    assert ask_for_mac(client).status_code == 503
    mac.report("retired", "vm1")
    assert ask_for_mac(client).status_code == 307


def test_a_service_on_a_worker_is_reached_through_the_broker(client):
    client.post(
        "/services", json={"service_id": "web", "format": "python_source", "code": INNER_SERVER.decode(), "port": 8000}
    )
    until(lambda: following(client, "GET", "/services/web/proxy/page").is_success)
    assert client.get("/services/web/proxy/page").status_code == 307
    client.delete("/services/web?force=true")


@pytest.mark.parametrize(
    ("sku", "how", "why"), [("small", signal.SIGKILL, "stopped answering"), ("large", signal.SIGTERM, "shut down")]
)
def test_a_dead_workers_sandboxes_are_reported_lost(nodes, client, sku, how, why):
    box = Box.create(client, hardware_sku=sku)
    nodes[sku].stop(how)
    until(lambda: client.get(box.path).status_code == 410)
    listed = client.get("/sandboxes").json()["sandboxes"][0]
    assert listed["status"] == "lost"
    assert why in listed["reason"]
    assert why in client.get(box.path).json()["error"]
    assert nodes["broker"].operate("audit", "verify").startswith("no problems")
