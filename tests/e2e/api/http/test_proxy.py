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


def test_statuses_pass_and_what_is_not_http_is_a_502(box):
    assert [
        box.call("HEAD", "/proxy/8000/", headers={"X-Status": each}).status_code for each in ("418", "204", "700")
    ] == [418, 204, 502]
    assert box.call("GET", "/proxy/8000/garbage").status_code == 502
    assert {box.call("GET", f"/proxy/{port}/").status_code for port in ("0", "65536", "x")} == {400}
    box.until_listening(8006)


def test_a_page_cannot_act_as_the_apis_origin(box):
    given = {
        "Set-Cookie": "a=b; Path=/; Domain=test",
        "Location": "/login",
        "Clear-Site-Data": '"*"',
        "Service-Worker-Allowed": "/",
    }
    headers = box.call("GET", "/proxy/8000/", headers={"X-Answer-With": json.dumps(given)}).headers
    prefix, policy = f"{box.path}/proxy/8000", headers["content-security-policy"]
    assert (policy.startswith("sandbox "), "allow-same-origin" in policy) == (True, False)
    assert (headers["set-cookie"], headers["location"]) == (f"a=b; Path={prefix}", f"{prefix}/login")
    assert not {"clear-site-data", "service-worker-allowed"} & set(headers)
    assert box.call("GET", headers={"Origin": "null"}).status_code == 403


def test_both_bodies_stream_at_the_same_time(box, guarded):
    with guarded.tls().wrap_socket(
        socket.create_connection(("127.0.0.1", guarded.port), 20), server_hostname="127.0.0.1"
    ) as raw:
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
    with pytest.raises(InvalidStatus, match="502"), connect_as(box.client, f"{box.path}/proxy/8001/"):
        pass


def test_a_signed_url_opens_its_port_alone_until_it_expires(box, guarded):
    url, anyone = box.ok("GET", "/ports/8000/url")["url"], guarded.http
    told = anyone.get(f"{url}app.js?v=1", headers={"Authorization": "Bearer the-apps-own", "Origin": "null"})
    assert (told.json()["path"], told.json()["headers"]["authorization"]) == ("/app.js?v=1", "Bearer the-apps-own")
    assert told.headers["access-control-allow-origin"] == "*"
    assert "authorization" not in anyone.get(url, headers=bearer(token())).json()["headers"]
    preflight = anyone.options(url, headers={"Origin": "null", "Access-Control-Request-Method": "PUT"})
    assert (preflight.status_code, preflight.headers["access-control-allow-methods"]) == (204, "PUT")
    assert box.ok("GET", "/ports/8000/url?protocol=wss")["url"].startswith("wss://")
    with connect_as(anyone, url, origin="null") as connection:
        connection.send("hello")
        assert connection.recv(20) == "hello"
    forged = [url.replace("/8000/", "/8006/"), url.replace("~1", "~2"), url[:-2] + "/", url.partition("~")[0]]
    assert {anyone.get(each).status_code for each in forged} == {401}
    assert anyone.get(url + "%2e%2e/%2e%2e/%2e%2e/files?path=/etc/passwd").json()["method"] == "GET"
    brief = box.ok("GET", "/ports/8000/url?expires_in=1")["url"]
    until(lambda: anyone.get(brief).status_code == 401)
    assert url.rpartition(".")[2][:-1] not in guarded.log_text()
