"""`vulcan agent`, against a real server, a web server and an SSH server."""

import base64
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import asyncssh
import httpx
import psutil
import pytest

from tests.support import system
from tests.support.credentials import bearer
from tests.support.server import Server, free_port, is_gone, named, sleeping
from tests.support.sshd import sshd
from tests.support.waiting import until
from tests.support.workers import agent
from tests.support.workflows import define, file_of, finished


class Site(BaseHTTPRequestHandler):
    """A web server that echoes each request. It redirects `?to=URL` there, and fails at /down."""

    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        if "to=" in self.path:
            self.send_response(307)
        elif self.path == "/down":
            self.send_response(503)
        else:
            self.send_response(200)
        self.send_header("Location", self.path.partition("to=")[2])
        self.end_headers()
        self.wfile.write(json.dumps([self.command, body, self.headers["authorization"], self.headers["host"]]).encode())

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def sites():
    """Two web servers that the remote worker may reach, and one that it may not."""
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), Site) for _ in range(3)]
    for each in servers:
        each.asked = []
        each.url = f"http://localhost:{each.server_port}"
        threading.Thread(target=each.serve_forever, kwargs={"poll_interval": 0.05}).start()
    yield servers
    for each in servers:
        each.shutdown()
        each.server_close()


@pytest.fixture(scope="module")
def api(scratch, sites):
    with scratch() as path, scratch() as elsewhere:
        server = Server(path, listen_addr=f"127.0.0.1:{free_port()}", worker_polls_per_minute=6000, pool_mb=0)
        server.user_key = server.new_key("acme")
        worker_key = server.new_key("acme", "--scope", "worker")
        options = ["--id=far", "--known-hosts", path / "known_hosts"]
        options += [f"--allow-host=localhost:{each.server_port}" for each in sites[:2]]
        with server, agent(elsewhere, server.url, *options, api_key=worker_key) as process:
            server.remote_worker = process
            server.http.headers.update(bearer(server.user_key))
            yield server


@pytest.fixture(scope="module")
def ssh(api):
    system.require("ssh")
    with sshd(api.directory) as details:
        yield details


def run(api, runtime="bash", code="", **fields):
    return api.run(runtime, code, queue="remote", **fields)


def artifact(api, ran, name):
    """Return an artifact's content, once it has been uploaded."""
    path = f"/v1/workloads/{ran['id']}/artifacts/{name}"
    until(lambda: api.http.get(path).is_success, 120)
    return api.http.get(path).content


def metrics_of(api):
    return httpx.get(api.remote_worker.started["metrics_url"], trust_env=False).text


def completed_count(api):
    return float(re.search(r'cronium_jobs_total{status="completed"} (.+)', metrics_of(api))[1])


def call(api, url, **fields):
    """Run an `http` job that posts JSON with a secret in its Authorization header."""
    http = {"url": url, "method": "POST", "headers": {"Authorization": "Bearer ${KEY}"}, "body": {"a": 1}}
    return run(api, "http", http=http, secrets={"KEY": "a long secret"}, **fields)


def test_the_metrics_count_the_completed_jobs_and_their_durations(api):
    before = completed_count(api)
    for code in ("exit 1", "true", "true"):
        run(api, code=code)
    until(lambda: completed_count(api) == before + 2)
    assert 'cronium_job_duration_seconds_bucket{le="10.0"}' in metrics_of(api)


def test_a_script_runs_in_a_sandbox_with_its_output_and_artifacts(api):
    code = "import os, sys; print(os.environ['S'], os.uname().nodename)"
    code += "; sys.stdout.write('x' * 99999); open('out/a', 'w').write('a' * 3**14)"
    ran = run(api, "python", code, secrets={"S": "a long secret"})
    assert (ran["status"], ran["node_id"]) == ("completed", "far")
    assert ran["stdout"] == "*** sandbox\n" + "x" * 99999
    assert artifact(api, ran, "a") == b"a" * 3**14


def test_a_script_starts_in_its_working_directory_and_its_binary_output_is_exact(api):
    ran = run(api, code=r"pwd; printf '\xff'", working_directory="/tmp")
    assert base64.b64decode(ran["output"]) == b"/tmp\n\xff"


def test_a_scripts_exit_code_is_reported(api):
    assert run(api, "node", "console.error(1); process.exit(3)")["exit_code"] == 3


def test_a_script_is_stopped_at_its_time_limit(api):
    assert run(api, code="sleep 9", resources={"timeout_s": 1})["reason"] == "timeout"


def test_the_remote_worker_is_listed_as_a_healthy_node(api):
    [node] = until(lambda: [each for each in api.get("/v1/nodes")["nodes"] if each["id"] == "far"])
    assert node["health"]["status"] == "healthy"


def test_a_workflow_job_runs_the_graph_in_the_remote_workers_machines(api):
    first = {"name": "first", "command": "echo 6 | tee a", "output_files": ["a"]}
    second = {
        "name": "second",
        "command": "echo $(($(cat a) * 7)) | tee b",
        "input_files": ["a"],
        "output_files": ["b"],
    }
    made = define(api.http, first, second, files=[{"name": "a"}, {"name": "b"}], query="?run=false")
    done = run(api, "workflow", workflow=made["id"])
    assert (done["status"], done["stdout"]) == ("completed", "[first] 6\n[second] 42\n")
    assert (finished(api.http, made)["status"], file_of(api.http, made, "b")) == ("completed", "42\n")


def test_a_kill_reaches_the_remote_workers_program(api):
    job = api.queue("bash", "echo up; sleep 7701", queue="remote")
    api.until_printed(job, "up")
    api.http.delete(f"/v1/workloads/{job}")
    until(lambda: not sleeping(psutil.Process(api.remote_worker.pid), 7701))


def test_an_http_job_sends_its_request_and_gives_the_answer(api, sites):
    url = sites[0].url
    ran = call(api, url)
    assert json.loads(ran["stdout"]) == ["POST", '{"a":1}', "Bearer ***", url.removeprefix("http://")]
    assert ran["variables"]["status"] == 200


def test_a_redirect_to_another_origin_repeats_the_request_without_its_credential(api, sites):
    first, second, _ = sites
    method, body, authorization, _ = json.loads(call(api, f"{first.url}/?to={second.url}")["stdout"])
    assert (method, body, authorization) == ("POST", '{"a":1}', None)


def test_an_http_job_reaches_only_allowed_hosts_even_by_redirect(api, sites):
    allowed, _, forbidden = sites
    for url in (forbidden.url, f"{allowed.url}/?to={forbidden.url}"):
        refused = call(api, url, retry={"max_attempts": 3})
        assert (refused["reason"], refused["attempt"]) == ("setup", 1)
        assert "not allowed" in refused["error"]
        assert forbidden.asked == []


def test_an_http_job_is_tried_again_after_a_server_error(api, sites):
    assert call(api, f"{sites[0].url}/down", retry={"max_attempts": 2, "delay_s": 0})["attempt"] == 2


def test_a_secret_in_a_url_arrives_as_the_text_that_it_is(api, sites):
    url = sites[0].url + "/?key=${KEY}"
    ran = run(api, "http", http={"url": url}, secrets={"KEY": "a&b=c#d@e"})
    assert (ran["status"], sites[0].asked[-1]) == ("completed", "/?key=a%26b%3Dc%23d%40e")


def test_a_large_artifact_is_uploaded_though_its_name_is_masked(api):
    ran = run(api, code='head -c 2000000 /dev/zero >"out/$S"', secrets={"S": "a long secret"})
    until(lambda: api.http.get(f"/v1/workloads/{ran['id']}/artifacts/***").content == bytes(2_000_000))


def test_a_script_runs_over_ssh_on_one_pooled_connection(api, ssh):
    target = {"serverDetails": ssh}
    ran = run(
        api,
        code='echo "$A $PWD"; cat; echo "$SSH_CONNECTION" >&2; exit 4',
        env={"A": "'$(x)"},
        target=target,
        working_directory="/usr",
    )
    assert (ran["stdout"], ran["exit_code"]) == ("'$(x) /usr\n", 4), ran
    again = run(api, "python", "import os; print(os.environ['SSH_CONNECTION'])", target=target)
    assert again["stdout"] == ran["stderr"]


def test_python_over_ssh_is_read_as_it_was_sent_whatever_encoding_it_declares(api, ssh):
    ran = run(api, "python", "# coding: latin-1\nprint(len('é'))", target={"serverDetails": ssh})
    assert ran["stdout"] == "1\n"


@pytest.mark.parametrize(("how", "timeout_s", "status"), [("kill", 60, "killed"), ("timeout", 4, "failed")])
def test_the_remote_processes_end_with_their_job(api, ssh, how, timeout_s, status):
    job = api.queue(
        "bash",
        "sleep 7702 & echo up; wait",
        queue="remote",
        target={"serverDetails": ssh},
        resources={"timeout_s": timeout_s},
    )
    [process] = until(lambda: sleeping(psutil.Process(), 7702))
    if how == "kill":
        api.http.delete(f"/v1/workloads/{job}")
    assert api.workload(job, wait=30)["status"] == status
    until(lambda: is_gone(process))


def test_an_unknown_server_a_changed_host_key_and_a_wrong_key_are_refused(api, ssh):
    def error(**changes):
        return run(api, target={"serverDetails": ssh | changes})["error"]

    stranger = asyncssh.generate_private_key("ssh-ed25519")
    assert "has no host key" in error(port=free_port())
    assert "cannot read the private key" in error(passphrase="wrong")
    assert "refused the key" in error(privateKey=stranger.export_private_key().decode())
    known_hosts = api.directory / "known_hosts"
    host = known_hosts.read_bytes().split()[0]
    known_hosts.write_bytes(host + b" " + stranger.export_public_key())
    # Another user gets a new connection, and not the one in the pool.
    assert "host key of 127.0.0.1" in error(username="nobody")


def test_a_remote_worker_that_loses_the_api_delivers_everything_afterwards(api):
    job = api.queue("bash", "for n in {1..20}; do echo $n; sleep 0.1; done", queue="remote")
    api.until_printed(job, "1\n")
    program = named(psutil.Process(api.remote_worker.pid), "bash")[0]
    api.stop()
    until(lambda: not program.is_running(), what="the program's end")
    api.start().http.headers.update(bearer(api.user_key))
    done = api.workload(job, wait=60)
    assert (done["status"], done["attempt"]) == ("completed", 1)
    assert done["stdout"].split() == [str(n) for n in range(1, 21)]


@pytest.mark.parametrize(("options", "cause"), [([], "scope worker"), (["--allow-host", "a b"], "is not a name")])
def test_a_remote_worker_with_a_wrong_key_or_option_says_so(api, options, cause):
    settings = {"VULCAN_URL": api.url, "VULCAN_API_KEY": api.user_key}
    refused = api.command("agent", "--metrics-addr=127.0.0.1:0", *options, **settings)
    assert refused.returncode == 1, refused.stderr
    assert cause in refused.stderr
