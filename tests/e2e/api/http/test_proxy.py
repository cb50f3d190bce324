"""The proxy to a sandbox's port, and its signed URLs."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus

from tests.support.credentials import bearer, token
from tests.support.sandboxes import Box, connect_as
from tests.support.waiting import until

INNER_SERVER = (Path(__file__).parents[3] / "support/inner_server.py").read_bytes()


@pytest.fixture(scope="module")
def box(guarded):
    with Box.create(guarded.client_of("key", "proxied")) as made:
        made.put("/workspace/server.py", INNER_SERVER)
        made.prints("python3 server.py & PORT=8006 python3 server.py ::1 &")
        made.until_listening(8000)
        yield made


@pytest.mark.parametrize("method", ["GET", "POST", "PUT", "DELETE", "OPTIONS", "PROPFIND"])
def test_any_method_passes_without_vulcans_credentials(box, method):
    told = box.ok(method, "/proxy/8000", headers={"X-Tenant-ID": "proxied", "X-Mine": "kept"})
    assert (told["method"], told["path"], told["headers"]["x-mine"]) == (method, "/", "kept")
    assert not {"authorization", "x-tenant-id"} & set(told["headers"])
    assert told["headers"]["x-forwarded-prefix"] == f"{box.path}/proxy/8000"


@pytest.mark.parametrize(("inner", "outer"), [(418, 418), (204, 204), (700, 502)])
def test_a_status_passes_if_http_has_it(box, inner, outer):
    assert box.call("HEAD", "/proxy/8000/", headers={"X-Status": str(inner)}).status_code == outer


def test_an_answer_that_is_not_http_is_a_502(box):
    assert box.call("GET", "/proxy/8000/garbage").status_code == 502


@pytest.mark.parametrize("port", ["0", "65536", "x"])
def test_what_is_no_port_is_a_400(box, port):
    assert box.call("GET", f"/proxy/{port}/").status_code == 400


def test_a_server_that_listens_only_on_ipv6_is_reached(box):
    box.until_listening(8006)


def test_a_page_cannot_act_as_the_apis_origin(box):
    given = {
        "Set-Cookie": "a=b; Path=/; Domain=test",
        "Location": "/login",
        "Clear-Site-Data": '"*"',
        "Service-Worker-Allowed": "/",
    }
    headers = box.call("GET", "/proxy/8000/", headers={"X-Answer-With": json.dumps(given)}).headers
    policy = headers["content-security-policy"]
    assert policy.startswith("sandbox ")
    assert "allow-same-origin" not in policy
    prefix = f"{box.path}/proxy/8000"
    assert headers["set-cookie"] == f"a=b; Path={prefix}"
    assert headers["location"] == f"{prefix}/login"
    assert not {"clear-site-data", "service-worker-allowed"} & set(headers)
    assert box.call("GET", headers={"Origin": "null"}).status_code == 403


@pytest.mark.parametrize(
    ("given", "passed"),
    [
        ("{prefix}/login", "{prefix}/login"),
        ("{prefix}?next=1", "{prefix}?next=1"),
        ("http://localhost:8000{prefix}", "{prefix}"),
        ("{prefix}1/login", "{prefix}{prefix}1/login"),
    ],
)
def test_a_redirect_gets_the_prefix_only_if_it_lacks_it(box, given, passed):
    prefix = f"{box.path}/proxy/8000"
    asked = {"X-Answer-With": json.dumps({"Location": given.format(prefix=prefix)})}
    assert box.call("GET", "/proxy/8000/", headers=asked).headers["location"] == passed.format(prefix=prefix)


def test_both_bodies_stream_at_the_same_time(box, guarded):
    plain = socket.create_connection(("127.0.0.1", guarded.port), timeout=20)
    with guarded.tls().wrap_socket(plain, server_hostname="127.0.0.1") as raw:
        head = f"POST {box.path}/proxy/8000/duplex HTTP/1.1\r\nAuthorization: {box.client.headers['authorization']}"
        raw.sendall(f"{head}\r\nTransfer-Encoding: chunked\r\n\r\n".encode())
        lines = raw.makefile("rb")
        for word in (b"one\n", b"two\n"):
            raw.sendall(b"4\r\n%s\r\n" % word)
            assert word.upper() in lines


def test_many_requests_at_once_outlast_a_short_backlog(box):
    with ThreadPoolExecutor(24) as pool:
        assert set(pool.map(lambda _: box.call("GET", "/proxy/8000/").status_code, range(48))) == {200}


def test_a_websocket_keeps_its_subprotocol_and_its_close(box):
    with connect_as(box.client, f"{box.path}/proxy/8000/", subprotocols=["a", "b"]) as connection:
        connection.send(["frag", "ments"])
        assert (connection.subprotocol, connection.recv(20)) == ("b", "fragments")
        connection.send("leave")
        with pytest.raises(ConnectionClosed, match=r"4001.*bye"):
            connection.recv(20)


def test_a_websocket_to_a_port_where_nothing_listens_is_a_502(box):
    with pytest.raises(InvalidStatus, match="502"), connect_as(box.client, f"{box.path}/proxy/8001/"):
        pass


@pytest.fixture(scope="module")
def signed_url(box):
    return box.ok("GET", "/ports/8000/url")["url"]


@pytest.fixture(scope="module")
def anyone(guarded):
    """A client without a credential."""
    return guarded.http


def test_a_signed_url_serves_any_page_and_passes_the_apps_own_credential(signed_url, anyone):
    told = anyone.get(f"{signed_url}app.js?v=1", headers={"Authorization": "Bearer the-apps-own", "Origin": "null"})
    assert told.json()["path"] == "/app.js?v=1"
    assert told.json()["headers"]["authorization"] == "Bearer the-apps-own"
    assert told.headers["access-control-allow-origin"] == "*"


def test_a_signed_url_does_not_pass_vulcans_credential(signed_url, anyone):
    assert "authorization" not in anyone.get(signed_url, headers=bearer(token())).json()["headers"]


def test_a_signed_url_allows_a_preflight_request(signed_url, anyone):
    preflight = anyone.options(signed_url, headers={"Origin": "null", "Access-Control-Request-Method": "PUT"})
    assert (preflight.status_code, preflight.headers["access-control-allow-methods"]) == (204, "PUT")


def test_a_signed_url_carries_a_websocket(box, signed_url, anyone):
    assert box.ok("GET", "/ports/8000/url?protocol=wss")["url"].startswith("wss://")
    with connect_as(anyone, signed_url, origin="null") as connection:
        connection.send("hello")
        assert connection.recv(20) == "hello"


def test_a_signed_url_that_is_changed_is_refused(signed_url, anyone):
    other_port = signed_url.replace("/8000/", "/8006/")
    later_expiry = signed_url.replace("~1", "~2")
    cut_signature = signed_url[:-2] + "/"
    no_signature = signed_url.partition("~")[0]
    assert {anyone.get(each).status_code for each in (other_port, later_expiry, cut_signature, no_signature)} == {401}


def test_dots_in_a_signed_url_lead_only_to_the_inner_server(signed_url, anyone):
    assert anyone.get(signed_url + "%2e%2e/%2e%2e/%2e%2e/files?path=/etc/passwd").json()["method"] == "GET"


def test_a_signed_url_expires(box, anyone):
    brief = box.ok("GET", "/ports/8000/url?expires_in=1")["url"]
    until(lambda: anyone.get(brief).status_code == 401)


def test_a_signature_is_not_logged(guarded, signed_url, anyone):
    request_id = anyone.get(signed_url).headers["x-request-id"]
    until(lambda: request_id in guarded.log_text())
    signature = signed_url.rpartition(".")[2].removesuffix("/")
    assert signature not in guarded.log_text()
