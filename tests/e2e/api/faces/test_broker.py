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
    with ExitStack() as stack:

        def start(*roles, **settings):
            return stack.enter_context(
                Server(stack.enter_context(scratch()), roles=roles, jwt_secret=SECRET, **settings)
            )

        broker = start("api", "scheduler", "projector")
        shared = {"nats_url": (broker.data / "nats-url").read_text(), "max_live_sandboxes": 2, "lease_s": 4}
        yield {"broker": broker} | {sku: start("executor", hardware_sku=sku, **shared) for sku in ("small", "large")}


@pytest.fixture
def client(nodes):
    return nodes["broker"].client(auth=fresh_tokens("acme"))


def availability(nodes):
    return dict(
        line.rsplit(" ", 1)
        for line in nodes["broker"].http.get("/metrics/sandboxes").text.splitlines()
        if line[0] != "#"
    )


def test_a_client_is_sent_to_the_worker_for_everything(nodes, client):
    worker = nodes["large"]
    with Box.create(client, hardware_sku="large") as box:
        assert box.id.split("-")[2] == (worker.data / "node-id").read_text().strip()
        routed = nodes["broker"].http.put(f"{box.path}/files?path=/a%20b")
        assert (routed.status_code, routed.headers["location"]) == (307, f"{worker.url}{box.path}/files?path=/a%20b")
        assert worker.http.get(box.path).status_code == 401
        assert worker.http.get(box.path, headers=bearer(token("globex"))).status_code == 403
        box.put("/workspace/server.py", INNER_SERVER)
        assert box.file("GET", "/workspace", "/list").json()["entries"][-1]["name"] == "server.py"
        box.prints("python3 server.py &")
        box.until_listening(8000)
        assert box.ok("POST", "/exec/code", json={"code": "print(6*7)"})["stdout"] == "42\n"
        assert box.ok("GET", f"/exec/{box.start('echo hi')}/frames?wait=30")["frames"][0]["data"] == "hi\n"
        assert (
            box.ok("PATCH", "/lease?ttl_seconds=99")["expires_at"]
            == client.get("/sandboxes").json()["sandboxes"][0]["expires_at"]
        )
        url = box.ok("GET", "/ports/8000/url")["url"]
        assert (url.startswith(worker.url), worker.http.get(url).json()["path"]) == (True, "/")
        with connect_as(worker.client(auth=client.auth), f"{box.path}/exec/ws?command=tty") as terminal:
            assert terminal.recv(20).startswith(b"/dev/pts/")
    assert box.call("GET").status_code == 404
    for unknown in (f"sbx-vulcan-nobody-{UUID}", box.id.replace("vulcan", "other"), "nonsense"):
        assert client.get(f"/sandboxes/{unknown}").status_code == 404


def test_a_token_takes_one_client_through_the_broker_to_one_sandbox(nodes):
    once, broker = bearer(token()), nodes["broker"].http
    location = broker.post("/sandboxes", headers=once).headers["location"]
    assert [broker.post("/sandboxes", headers=each).status_code for each in (once, {})] == [401, 401]
    made, again = broker.post(location, headers=once), broker.post(location, headers=once)
    assert (made.status_code, again.status_code) == (201, 401)
    assert following(broker, "DELETE", made.headers["location"], headers=bearer(token())).status_code == 204


def test_placement_fills_the_workers_and_a_full_one_sends_the_client_on(nodes, client):
    with ExitStack() as stack:
        stack.enter_context(Box.create(client, hardware_sku="small"))
        until(lambda: any("warm" in name for name in availability(nodes)))
        hinted = client.post("/sandboxes", json={"hardware_sku": "small"}).headers["location"]
        assert set(parse_qs(urlsplit(hinted).query)) == {"local_vm_id", "placement_retry"}
        stack.enter_context(Box.create(client, hardware_sku="small"))
        assert client.post("/sandboxes", json={"hardware_sku": "small"}).status_code == 503
        sent_on = client.post(hinted).headers["location"]
        assert (sent_on.startswith(nodes["large"].url), sent_on.endswith("placement_retry=1")) == (True, True)
        assert nodes["small"].metrics()["vulcan_broker_placement_retry_total",] == 1
        assert [stack.enter_context(Box.create(client)).made["hardware_sku"] for _ in range(2)] == ["large"] * 2
        assert client.post("/sandboxes").status_code == 503
        counts = availability(nodes)
        assert [counts[f"vulcan_sandboxes_{name}"] for name in ("workers", "live", "available")] == [
            "2.0",
            "4.0",
            "0.0",
        ]


def test_a_worker_registers_gets_assignments_and_is_given_sandboxes(nodes, client):
    def internal(method, path, *, sub="mac1", **body):
        return nodes["broker"].http.request(
            method, f"/internal/workers/mac1/{path}", json=body, headers=bearer(internal_token(sub))
        )

    def create():
        return client.post("/sandboxes", json={"hardware_sku": "m4", "image": "macos", "cpu": 2})

    shape = {"virtualization": "vetu", "image": "macos", "cpu": 2}
    # Only ever named in a redirect, which is not followed.
    registration = {
        "base_url": "http://worker.test:81/",
        "hardware_sku": "m4",
        "total_cores": 4,
        "max_live_sandboxes": 2,
    }
    assert internal("POST", "vm-events", event="ready", local_vm_id="vm1", **shape).status_code == 403
    assert internal("PUT", "registration", sub="mac2", **registration).status_code == 403
    assert client.put("/internal/workers/mac1/registration", json=registration).status_code == 401
    lease = internal("PUT", "registration", **registration).json()
    assert (lease["worker_id"], lease["lease_ttl_seconds"] > lease["heartbeat_interval_seconds"]) == ("mac1", True)
    assert (
        client.get(f"/sandboxes/sbx-{lease['broker_id']}-mac1-{UUID}")
        .headers["location"]
        .startswith("http://worker.test:81/sandboxes/")
    )
    assert create().headers["location"] == "http://worker.test:81/sandboxes?placement_retry=0"
    assigned = [internal("POST", "vm-start") for _ in range(4)]
    assert (shape in [each.json() for each in assigned[:2]], assigned[-1].status_code) == (True, 204)
    assert internal("POST", "vm-events", event="ready", local_vm_id="vm1", **shape).status_code == 204
    internal("PUT", "registration", **registration)
    assert availability(nodes)['vulcan_sandboxes_warm{cpu="2",image="macos",virtualization="vetu"}'] == "1.0"
    assert ["local_vm_id=vm1" in create().headers["location"] for _ in range(2)] == [True, False]
    for name in ("vm1", "vm2"):
        internal("POST", "vm-events", event="claimed", local_vm_id=name, **shape)
    assert create().status_code == 503
    internal("POST", "vm-events", event="retired", local_vm_id="vm1", **shape)
    assert create().status_code == 307
    assert (internal("DELETE", "registration").status_code, create().status_code) == (204, 503)
    for name, status in (("a-b", 400), ((nodes["small"].data / "node-id").read_text().strip(), 409)):
        taken = nodes["broker"].http.put(
            f"/internal/workers/{name}/registration", json=registration, headers=bearer(internal_token(name))
        )
        assert taken.status_code == status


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
    assert (listed["status"], why in listed["reason"], why in client.get(box.path).json()["error"]) == (
        "lost",
        True,
        True,
    )
    assert nodes["broker"].operate("audit", "verify").startswith("no problems")
