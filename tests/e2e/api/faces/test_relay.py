"""An API node with VULCAN_RELAY, and two executors. No client here follows a redirect, or reaches an executor."""

import hashlib
import json
import os
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import pytest
import trustme
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.credentials import SECRET, bearer, fresh_tokens, internal_token, token
from tests.support.sandboxes import Box, connect_as
from tests.support.server import Server, free_port
from tests.support.tunnel import Tunnel
from tests.support.waiting import until
from vulcan import Client

INNER_SERVER = (Path(__file__).parents[3] / "support/inner_server.py").read_text()
UUID = "00000000-0000-4000-8000-000000000000"
MAX_STREAMS = 4
MAX_REQUEST_BYTES = 1 << 20
ALLOWED_ORIGIN = "https://app.test"


@pytest.fixture(scope="module")
def cluster(scratch):
    """Yield the API and two executors. `near` has room for two sandboxes, and `far`, behind TLS, for one."""
    with ExitStack() as stack:
        authority = trustme.CA()
        trusted = {"SSL_CERT_FILE": stack.enter_context(authority.cert_pem.tempfile())}

        def start(*roles, **settings):
            settings |= {"jwt_secret": SECRET, "max_request_bytes": MAX_REQUEST_BYTES, "backends": "jail", "pool_mb": 0}
            return stack.enter_context(Server(stack.enter_context(scratch()), roles=roles, **settings))

        limits = {"tenant_max_streams": MAX_STREAMS, "cors_origins": ALLOWED_ORIGIN}
        api = start("api", "scheduler", "projector", relay=True, variables=trusted, **limits)
        shared = {"nats_url": (api.data / "nats-url").read_text(), "sandbox_mem_mb": 256}
        near = start("executor", hardware_sku="near", max_live_sandboxes=2, **shared)
        port = free_port()
        tunnel = stack.enter_context(Tunnel(authority, port))
        shared |= {"listen_addr": f"127.0.0.1:{port}", "advertise_url": tunnel.url}
        far = start("executor", hardware_sku="far", max_live_sandboxes=1, **shared)
        yield SimpleNamespace(api=api, near=near, far=far, tunnel=tunnel)
        assert [entry for each in (api, near, far) for entry in each.log() if entry["level"] == "ERROR"] == []


class RelayedBox(Box):
    @classmethod
    def create(cls, client, **fields):
        made = client.post("/sandboxes", json=fields)
        assert made.status_code == 201, made.text
        return cls(client, made.json())

    def call(self, method, path="", **options):
        return self.client.request(method, self.path + path, **options)


@pytest.fixture(scope="module")
def client(cluster):
    return cluster.api.client(auth=fresh_tokens("acme"))


@pytest.fixture(scope="module")
def box(client):
    """Yield a sandbox on `near`, with a server on its port 8000."""
    with RelayedBox.create(client, hardware_sku="near") as made:
        made.put("/workspace/server.py", INNER_SERVER)
        made.prints("python3 server.py &")
        made.until_listening(8000)
        yield made


def test_a_file_larger_than_any_request_goes_in_and_comes_out(box):
    content = os.urandom(3 * MAX_REQUEST_BYTES)
    box.put("/workspace/a b", iter([content[:5], content[5:]]))
    assert box.read("/workspace/a b") == content


def test_an_executors_refusal_of_a_body_that_is_still_coming_reaches_the_client(box):
    refused = box.call("POST", "/exec", content=bytes(8 * MAX_REQUEST_BYTES))
    assert (refused.status_code, "exceeds the limit" in refused.json()["error"]) == (413, True)


def test_an_answer_has_each_header_once_and_both_nodes_log_one_request_id(cluster, box):
    answer = box.call("GET", headers={"Origin": ALLOWED_ORIGIN})
    names = [name for name, _ in answer.headers.multi_items()]
    assert len(names) == len(set(names))
    assert answer.headers["access-control-allow-origin"] == ALLOWED_ORIGIN
    assert "x-ratelimit-limit" in names
    until(lambda: answer.headers["x-request-id"] in cluster.near.log_text())


def test_a_token_is_good_for_one_request_and_only_for_the_owner(cluster, box):
    once = bearer(token())
    attempts = [once, once, {}, bearer(token("globex"))]
    assert [cluster.api.http.get(box.path, headers=each).status_code for each in attempts] == [200, 401, 401, 403]


def test_a_wrong_credential_is_counted_by_the_api_and_never_reaches_the_executor(cluster, box):
    counted = cluster.near.metrics()["vulcan_auth_failures_total",]
    assert cluster.api.http.get(box.path, headers=bearer("wrong")).status_code == 401
    assert cluster.near.metrics()["vulcan_auth_failures_total",] == counted


def test_a_terminal_works_both_ways(box):
    with box.terminal("command=read+word;+echo+got-$word") as terminal:
        terminal.tell("stdin", data="this\n")
        terminal.expect("got-this")
        assert terminal.message()["exit_code"] == 0


def test_a_refused_websocket_keeps_the_executors_status_and_error(cluster, box):
    stranger = cluster.api.client(auth=fresh_tokens("globex"))
    with pytest.raises(InvalidStatus) as refused, connect_as(stranger, f"{box.path}/exec/ws"):
        pass
    response = refused.value.response
    assert (response.status_code, response.headers["content-type"]) == (403, "application/json")
    assert "another tenant" in json.loads(response.body)["error"]


def test_a_server_inside_sees_the_apis_address_and_no_credential(cluster, box):
    told = box.ok("POST", "/proxy/8000/a%2Fb?c=d", content=b"body")
    assert (told["path"], told["sha256"]) == ("/a%2Fb?c=d", hashlib.sha256(b"body").hexdigest())
    assert told["headers"]["x-forwarded-host"] == f"127.0.0.1:{cluster.api.port}"
    assert not {"authorization", "vulcan-relayed-from"} & set(told["headers"])


def test_a_redirect_from_a_server_inside_is_not_followed(cluster, box):
    elsewhere = {"Location": f"{cluster.near.url}/sandboxes"}
    answer = box.call("GET", "/proxy/8000/", headers={"X-Status": "307", "X-Answer-With": json.dumps(elsewhere)})
    assert (answer.status_code, answer.headers["location"]) == (307, elsewhere["Location"])


def test_both_bodies_stream_at_the_same_time(cluster, box):
    with socket.create_connection(("127.0.0.1", cluster.api.port), timeout=60) as raw, raw.makefile("rb") as lines:
        head = f"POST {box.path}/proxy/8000/duplex HTTP/1.1\r\nAuthorization: Bearer {token()}\r\n"
        raw.sendall(f"{head}Transfer-Encoding: chunked\r\n\r\n".encode())
        for event in (b"data: 1\n", b"data: 2\n"):
            raw.sendall(b"8\r\n%s\r\n" % event)
            assert event.upper() in lines


def test_a_websocket_keeps_its_subprotocol_its_large_messages_and_its_close(box):
    with connect_as(box.client, f"{box.path}/proxy/8000/", subprotocols=["a", "b"]) as connection:
        message = os.urandom(300_000)
        connection.send(message)
        assert (connection.subprotocol, connection.recv(60)) == ("b", message)
        connection.send("leave")
        with pytest.raises(ConnectionClosed, match=r"4001.*bye"):
            connection.recv(60)


def test_a_signed_url_leads_to_the_api_and_serves_any_page(cluster, box):
    url, anyone = box.ok("GET", "/ports/8000/url")["url"], cluster.api.http
    assert url.startswith(cluster.api.url)
    page = anyone.get(f"{url}app.js", headers={"Origin": "null"})
    assert (page.json()["path"], page.headers["access-control-allow-origin"]) == ("/app.js", "*")
    preflight = anyone.options(url, headers={"Origin": "null", "Access-Control-Request-Method": "PUT"})
    assert (preflight.status_code, preflight.headers["access-control-allow-methods"]) == (204, "PUT")
    with connect_as(anyone, url, origin="null") as connection:
        connection.send("hello")
        assert connection.recv(60) == "hello"


def test_a_signed_url_that_is_changed_is_refused(cluster, box):
    url = box.ok("GET", "/ports/8000/url")["url"]
    for changed in (url.replace("/8000/", "/8001/"), url.replace(box.id[-len(UUID) :], UUID)):
        assert cluster.api.http.get(changed).status_code == 401


def test_relayed_requests_count_as_the_owners_streams_until_their_clients_go(cluster, box):
    url = box.ok("GET", "/ports/8000/url")["url"]
    with ExitStack() as stack:
        for _ in range(MAX_STREAMS):
            until(lambda: try_to_open(stack, cluster.api.http, url))
        assert box.call("GET").status_code == 429
    until(lambda: box.call("GET").status_code == 200)


def try_to_open(stack, client, url):
    """Open a WebSocket. That can fail while an earlier request is still ending."""
    try:
        return stack.enter_context(connect_as(client, url))
    except InvalidStatus:
        return None


def test_a_request_that_has_been_relayed_is_not_relayed_again(box):
    assert box.call("GET", headers={"Vulcan-Relayed-From": "http://api.test"}).status_code == 307


def test_a_services_port_is_reached(client):
    service = {"service_id": "web", "format": "python_source", "code": INNER_SERVER, "port": 8000}
    assert client.post("/services", json=service).status_code == 201
    until(lambda: client.get("/services/web/proxy/").status_code == 200, 60, "the service's start")
    assert client.put("/services/web/proxy/page").json()["path"] == "/page"
    with connect_as(client, "/services/web/proxy/") as connection:
        connection.send("hello")
        assert connection.recv(60) == "hello"
    assert client.delete("/services/web?force=true").status_code == 202


def test_the_sdk_and_the_command_line_work_with_a_key(cluster):
    api, key = cluster.api, cluster.api.new_key("keyed")
    with Client(api.url, api_key=key) as sdk, sdk.sandbox(hardware_sku="far") as sandbox:
        sandbox.write("/workspace/note", "relayed")
        assert sandbox.url.startswith(api.url)
        assert sandbox.port_url(8000).startswith(api.url)
        assert (
            api.operate("sandbox", "exec", sandbox.id, "cat note", VULCAN_URL=api.url, VULCAN_API_KEY=key) == "relayed"
        )


def test_an_executor_that_has_filled_up_meanwhile_is_passed_over_with_one_token(cluster, client, box):
    filler = RelayedBox.create(client, hardware_sku="near")
    with ThreadPoolExecutor() as pool, ExitStack() as stack:
        with cluster.tunnel.holding() as arrived:
            creating = pool.submit(RelayedBox.create, client, ttl_seconds=77)
            assert arrived.wait(60)
            filler.call("DELETE")
            stack.enter_context(RelayedBox.create(cluster.far.client(auth=client.auth)))
        made = stack.enter_context(creating.result()).made
    assert made["worker_id"] == box.made["worker_id"]
    assert made["expires_at"] < box.made["expires_at"]
    assert cluster.far.metrics()["vulcan_broker_placement_retry_total",] == 1


@pytest.mark.parametrize("registrar", ["tenant", "operator"])
def test_a_registered_worker_is_never_relayed_to(cluster, client, registrar):
    key = cluster.api.new_key("acme", "--scope", "admin") if registrar == "tenant" else ""

    def credential():
        return bearer(key or internal_token(registrar))

    path = f"/internal/workers/{registrar}/registration"
    worker = {"base_url": f"{cluster.near.url}/registered", "hostname": "w", "hardware_sku": "registered"}
    worker |= {"total_cores": 4, "total_memory_mib": 8192, "max_live_sandboxes": 4}
    assert cluster.api.http.put(path, json=worker, headers=credential()).status_code == 200
    creation = client.post("/sandboxes", json={"hardware_sku": "registered"})
    lookup = client.get(f"/sandboxes/sbx-vulcan-{registrar}-{UUID}")
    assert cluster.api.http.delete(path, headers=credential()).status_code == 204
    for answer in (creation, lookup):
        assert (answer.status_code, answer.headers["location"].startswith(worker["base_url"])) == (307, True)


def test_an_executor_that_is_cut_off_ends_its_streams_and_is_a_502(cluster, client):
    """This comes last, since it closes the tunnel."""
    box = RelayedBox.create(client, hardware_sku="far")
    with box.terminal("command=echo+ready;+cat") as terminal:
        terminal.expect("ready")
        cluster.tunnel.close()
        with pytest.raises(ConnectionClosed, match="the executor broke off"):
            terminal.message()
    refused = box.call("GET")
    assert (refused.status_code, cluster.tunnel.url in refused.text) == (502, False)
    until(lambda: cluster.tunnel.url in cluster.api.log_text())
