"""What surrounds every route: probes, metrics, logs, guards and timeouts."""

import http.client
import json
import re
import socket
from contextlib import closing
from pathlib import Path

import pytest
from openapi_spec_validator import validate

from tests.support.server import Server
from tests.support.waiting import until


@pytest.fixture(scope="module")
def strict(scratch):
    """A server with short timeouts, and one allowed origin."""
    timeouts = {"header_timeout_s": 0.5, "body_timeout_s": 0.5, "write_timeout_s": 0.5}
    with scratch() as path, Server(path, cors_origins="https://App.test/", **timeouts) as server:
        yield server


def exchange(server, request):
    """Send raw bytes, and return all that the server answers before it closes the connection."""
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as connection:
        connection.sendall(request)
        return connection.makefile("rb").read()


def test_probes_answer(server):
    assert server.get("/healthz") == {"status": "ok"}
    assert server.get("/readyz") == {"status": "ok", "checks": {"log": "ok", "views": "ok", "backends": "ok"}}


def test_backends_and_nodes_are_listed(server):
    backends = {each["name"]: each["capabilities"] for each in server.get("/v1/backends")}
    isolate = backends["isolate"]
    assert (isolate["name"], isolate["supported_runtimes"]) == ("v8-isolate", ["node", "wasm", "typescript"])
    assert isolate["supported_isolations"] == ["isolate"]
    assert isolate["max_concurrency"] >= 10
    assert {"python", "bash", "node"} <= set(backends["jail"]["supported_runtimes"])
    assert [node["status"] for node in server.get("/v1/nodes")["nodes"]] == ["ready"]


def test_unknown_routes_and_methods_use_the_error_envelope(server):
    missing = server.http.get("/nothing")
    assert (missing.status_code, missing.json()) == (404, {"error": "not found"})
    refused = server.http.put("/v1/workloads")
    assert (refused.status_code, refused.json()) == (405, {"error": "method not allowed"})


def test_metrics_are_labelled_by_route_pattern(server):
    workload_id = server.hold()
    server.workload(workload_id)
    server.http.get("/no/such/route")
    text = server.http.get("/metrics").text
    assert 'vulcan_http_requests_total{method="GET",path="/v1/workloads/{id}",status="200"}' in text
    assert 'vulcan_http_requests_total{method="GET",path="unmatched",status="404"}' in text
    assert 'vulcan_http_request_duration_seconds_bucket{le="0.005",method="POST",path="/v1/workloads"}' in text
    assert workload_id not in text
    assert "no/such" not in text


def test_a_client_may_choose_its_requests_id(server):
    assert server.http.get("/healthz", headers={"X-Request-Id": "mine-1"}).headers["x-request-id"] == "mine-1"


def test_a_request_is_logged_with_its_id(server):
    request_id = server.http.get('/a"%0A', headers={"X-Request-Id": "not usable"}).headers["x-request-id"]
    entry, *_ = until(lambda: [each for each in server.log() if each.get("request_id") == request_id])
    assert " ".join(entry) == "time level msg method path status duration_ms request_id trace_id span_id"
    assert (entry["level"], entry["msg"]) == ("INFO", "request")
    assert (entry["method"], entry["path"], entry["status"]) == ("GET", '/a"\n', 404)


def test_the_openapi_document_is_valid(server):
    document = server.get("/openapi.json")
    validate(document)
    assert document["components"]["schemas"]["WorkloadRequest"]["required"] == ["runtime"]


def test_the_manual_lists_exactly_the_routes_that_are_served(server):
    def route(method, path):
        return method.upper(), re.sub(r"\{\w+\}", "{}", path)

    served = set()
    for path, operations in server.get("/openapi.json")["paths"].items():
        # The manual describes Torc's routes by their pattern.
        if not path.startswith("/torc-service/"):
            served.update(route(method, path) for method in operations)
    manual = "".join(page.read_text() for page in (Path(__file__).parents[4] / "docs").glob("*.md"))
    listed = re.findall(r"^\| `(GET|POST|PUT|PATCH|DELETE) (/[^`?]*)", manual, re.MULTILINE)
    assert {route(method, path) for method, path in listed} == served


def test_a_foreign_host_or_origin_is_refused(strict):
    for headers in ({"Host": "rebound.test"}, {"Origin": "https://other.test"}):
        assert strict.http.post("/v1/workloads", json={"runtime": "bash"}, headers=headers).status_code == 403


def test_a_listed_origin_gets_cors_headers(strict):
    origin = {"Origin": "https://app.test"}
    asking = origin | {"Access-Control-Request-Method": "DELETE", "Access-Control-Request-Headers": "content-type"}
    responses = [
        strict.http.options("/v1/workloads/x", headers=asking),
        strict.http.get("/v1/workloads/x", headers=origin),
        strict.http.get(f"/v1/workloads/{strict.hold('bash')}/logs/history", headers=origin),
    ]
    assert [response.status_code for response in responses] == [204, 404, 200]
    assert {response.headers["access-control-allow-origin"] for response in responses} == {"https://app.test"}


@pytest.mark.parametrize(
    ("request_bytes", "status", "cause"),
    [
        (b"", b"408", b"headers did not arrive"),
        (b"GET /healthz HTTP/1.1\r\nHost: local", b"408", b"headers did not arrive"),
        (b"POST /v1/workloads HTTP/1.1\r\nContent-Length: 9\r\n\r\n{", b"408", b"body did not arrive"),
        (b"GET /healthz HTTP/1.1\r\nX: " + b"y" * 70_000, b"431", b"exceed 65536"),
        (b"GET /healthz HTTP/1.1\r\nX: " + b"y" * 70_000 + b"\r\n\r\n", b"431", b"exceed 65536"),
        (b"\x16\x03\x01 hello", b"400", b"not valid HTTP"),
    ],
    ids=["silence", "slow headers", "slow body", "endless headers", "large headers", "not HTTP"],
)
def test_slow_or_broken_requests_are_cut_off(strict, request_bytes, status, cause):
    answer = exchange(strict, request_bytes)
    assert answer.split()[1] == status
    assert cause in answer
    assert [entry for entry in strict.log() if entry["level"] == "ERROR"] == []


@pytest.mark.parametrize(
    ("path", "headers", "is_chunked", "status"),
    [
        ("/v1/workloads", {}, False, 413),
        ("/v1/workloads", {}, True, 413),
        ("/nothing", {"Connection": "close"}, False, 404),
    ],
)
def test_a_client_that_reads_only_after_sending_its_whole_body_gets_an_early_answer(
    server, path, headers, is_chunked, status
):
    body = b" " * (40 << 20)
    with closing(http.client.HTTPConnection("127.0.0.1", server.port, timeout=60)) as connection:
        connection.request("POST", path, iter([body]) if is_chunked else body, headers)
        answer = connection.getresponse()
        assert (answer.status, list(json.load(answer))) == (status, ["error"])


def test_a_refused_body_is_not_read_for_ever(strict):
    def is_cut_off():
        try:
            connection.sendall(b" " * 1000)
        except ConnectionError:
            return True
        return False

    with socket.create_connection(("127.0.0.1", strict.port), timeout=20) as connection:
        connection.sendall(b"POST /v1/workloads HTTP/1.1\r\nContent-Length: 9000000000\r\n\r\n")
        until(is_cut_off)


def test_a_wait_may_outlast_the_timeouts(strict):
    assert strict.run("bash", "sleep 1.2; echo late")["stdout"] == "late\n"


def test_a_client_that_does_not_read_its_answer_is_cut_off(strict):
    workload_id = strict.run("bash", "head -c 8M /dev/zero")["id"]
    with socket.create_connection(("127.0.0.1", strict.port), timeout=20) as connection:
        connection.sendall(f"GET /v1/workloads/{workload_id} HTTP/1.1\r\n\r\n".encode())
        connection.recv(1)
        port = connection.getsockname()[1]
        until(lambda: all(each.raddr[1:] != (port,) for each in strict.process.net_connections()))


def test_a_connection_ends_after_a_bounded_number_of_pipelined_requests(server):
    requests = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n" * 200
    answers = exchange(server, requests).split(b"HTTP/1.1 ")[1:]
    # One request is being served while 128 wait.
    assert [answer[:3] for answer in answers] == [b"200"] * 129
    assert b"connection: close" in answers[-1]
