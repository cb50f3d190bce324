"""What users expect of the SDK and the commands without having read about it."""

import os
import subprocess
import sys
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest

from tests.support.commands import Commands
from tests.support.server import environment, free_port
from tests.support.services import Services
from tests.support.waiting import until
from vulcan import ApiError, Client, NotFound, VulcanError
from vulcan.secrets.sealing import SealingKeys

ROOT = Path(__file__).parents[3]
INNER_SERVER = ROOT / "tests/support/inner_server.py"


@pytest.fixture
def vulcan(server, directory):
    return Commands(server, directory)


@pytest.fixture
def client(server, vulcan):
    with Client(server.url, tenant=vulcan.env["VULCAN_TENANT"]) as made:
        yield made


def test_a_file_keeps_its_executable_bit_into_a_sandbox_and_out(vulcan, client, directory):
    (directory / "it's").write_text("echo ran")
    (directory / "it's").chmod(0o755)
    (directory / "plain").write_text("#!/bin/sh")
    with client.sandbox(ttl_s=300) as box:
        vulcan("sandbox", "put", box.id, "it's", "bin/")
        box.upload(directory / "plain")
        assert box.exec('"bin/it\'s"; test -x plain || echo plain').stdout == "ran\nplain\n"
        vulcan("sandbox", "get", box.id, "bin/it's", "tool")
        box.download("plain", directory / "text")
    assert [os.access(directory / name, os.X_OK) for name in ("tool", "text")] == [True, False]


def test_the_url_that_deploy_prints_needs_no_header(vulcan, client, server):
    url = vulcan("service", "deploy", "web", INNER_SERVER, "--port", 8000).split()[-1]
    with server.client() as browser:
        until(lambda: browser.get(url).is_success, 60)
        # A page behind the proxy has no origin, so this is how its forms and scripts call it.
        answer = browser.post(f"{url}a/b?c", headers={"Origin": "null"})
        assert (answer.json()["path"], answer.headers["access-control-allow-origin"]) == ("/a/b?c", "*")
    assert url.split(".")[-1].strip("/") not in server.log_text()
    Services(server, vulcan.env["VULCAN_TENANT"]).delete_all()


def test_a_services_url_opens_only_that_service_and_only_in_time(guarded):
    key = guarded.new_key("linked")
    with Client(guarded.url, key, ca=str(guarded.directory / "ca.pem")) as client, guarded.client() as browser:
        client.services.deploy("web", INNER_SERVER.read_text(), port=8000)
        client.services.deploy("closed", "exec sleep 600", "bash")
        url = client.services.url("web", expires_in_s=600)
        until(lambda: browser.get(url).is_success, 60)

        start, _, grant = url.rstrip("/").rpartition("~")
        _, expires, signature = grant.split(".")
        past = int(time.time()) - 1
        _, once_valid = SealingKeys(guarded.data / "keys/secrets").sign(f"service linked web {past}")
        refused = [
            start,
            url.replace("/web/", "/closed/"),
            f"{start}~other.{expires}.{signature}/",
            f"{start}~linked.{int(expires) + 1}.{signature}/",
            f"{start}~linked.{past}.{once_valid}/",
        ]
        assert [browser.get(each).status_code for each in refused] == [401] * len(refused)
        with pytest.raises(NotFound, match="declares no port"):
            client.services.url("closed")
        with pytest.raises(ApiError, match="expires_in must be from 1 to 2592000"):
            client.services.url("web", expires_in_s=2592001)
        for name in ("web", "closed"):
            client.services.delete(name, force=True)


def test_a_batch_may_be_larger_than_a_request(client):
    sizes = [(6 << 20) + extra for extra in range(3)]
    done = client.batch({"runtime": "bash", "code": "wc -c", "input": "x" * size} for size in sizes)
    assert [int(each.stdout) for each in done] == sizes


@contextmanager
def narrow_proxy(server, max_bytes):
    """Give the address of a proxy for POST requests, which refuses a larger body."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            answer = httpx.Response(413, json={"error": "too large"})
            if len(body) <= max_bytes:
                answer = server.http.post(self.path, content=body, headers={"X-Tenant-ID": "narrow"})
            self.send_response(answer.status_code)
            self.end_headers()
            self.wfile.write(answer.content)

    with HTTPServer(("127.0.0.1", 0), Handler) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        try:
            yield f"127.0.0.1:{proxy.server_port}"
        finally:
            proxy.shutdown()


def test_a_batch_is_split_further_where_less_is_allowed(server):
    programs = [{"runtime": "bash", "input": "x" * 300, "labels": {"n": str(n)}} for n in range(7)]
    with narrow_proxy(server, max_bytes=1000) as url, Client(url) as client:
        assert [each.labels["n"] for each in client.batch(programs, wait=False)] == list("0123456")
        with pytest.raises(ApiError, match="too large"):
            client.batch([{"code": "#" * 1000}])
    assert server.get("/v1/stats", headers={"X-Tenant-ID": "narrow"})["total"] == 7


def test_the_sdk_follows_the_address_that_the_server_listens_at(server, monkeypatch):
    def url_with(**variables):
        monkeypatch.setattr(os, "environ", {f"VULCAN_{name}": value for name, value in variables.items()})
        with Client() as client:
            return client.url

    assert url_with() == "http://localhost:8080"
    assert url_with(LISTEN_ADDR=f":{server.port}") == server.url
    assert url_with(LISTEN_ADDR="[::1]:81", TLS_CERT="cert.pem") == "https://[::1]:81"
    assert url_with(LISTEN_ADDR=":81", URL="localhost:82") == "http://localhost:82"
    for unusable in ("127.0.0.1:0", "localhost"):
        with pytest.raises(VulcanError, match=f"VULCAN_LISTEN_ADDR={unusable}"):
            url_with(LISTEN_ADDR=unusable)


@pytest.mark.parametrize(
    ("command", "needs"),
    [
        ([sys.executable, "grading.py"], "Start a server with `vulcan serve`"),
        ([sys.executable, "outcomes.py"], "Start `vulcan serve` in this directory"),
        ([sys.executable, "pipeline/model.py"], "vulcan workflow run"),
        (["bash", "worker.sh"], "start `vulcan serve`"),
    ],
)
def test_an_example_says_what_it_needs(directory, command, needs):
    interpreter, name = command
    env = environment(directory, url=f"http://127.0.0.1:{free_port()}")
    done = subprocess.run([interpreter, ROOT / "examples" / name], env=env, capture_output=True, text=True)
    assert done.returncode == 1
    assert needs in done.stderr.splitlines()[-1]
