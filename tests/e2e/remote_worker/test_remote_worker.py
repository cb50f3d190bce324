"""`vulcan agent`, against a real server, a web server and an SSH server."""

import base64
import json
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
    def do_GET(self):
        self.server.asked.append(self.path)
        body = self.rfile.read(int(self.headers.get("content-length", 0))).decode()
        self.send_response(307 if "to=" in self.path else 503 if self.path == "/down" else 200)
        self.send_header("Location", self.path.partition("to=")[2])
        self.end_headers()
        self.wfile.write(json.dumps([self.command, body, self.headers["authorization"], self.headers["host"]]).encode())

    def do_POST(self):
        self.do_GET()

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def sites():
    """Two that the agent may reach, and one that it may not."""
    servers = [ThreadingHTTPServer(("127.0.0.1", 0), Site) for _ in range(3)]
    for each in servers:
        each.asked, each.url = [], f"http://localhost:{each.server_port}"
        threading.Thread(target=each.serve_forever, args=(0.05,)).start()
    yield servers
    for each in servers:
        each.shutdown()
        each.server_close()


@pytest.fixture(scope="module")
def api(scratch, sites):
    with scratch() as path, scratch() as elsewhere:
        server = Server(path, listen_addr=f"127.0.0.1:{free_port()}", worker_polls_per_minute=6000, pool_mb=0)
        server.user_key, key = server.new_key("acme"), server.new_key("acme", "--scope", "worker")
        options = [f"--allow-host=localhost:{each.server_port}" for each in sites[:2]]
        with (
            server,
            agent(
                elsewhere, server.url, "--id=far", "--known-hosts", path / "known_hosts", *options, api_key=key
            ) as process,
        ):
            server.agent = process
            server.http.headers.update(bearer(server.user_key))
            yield server


@pytest.fixture(scope="module")
def ssh(api):
    system.require("ssh")
    with sshd(api.directory) as details:
        yield details


def run(api, runtime="bash", code="", **fields):
    return api.run(runtime, code, queue="remote", **fields)


def test_a_script_runs_in_a_sandbox_with_its_output_and_artifacts(api):
    code = "import os, sys; print(os.environ['S'], os.uname().nodename)"
    code += "; sys.stdout.write('x' * 99999); open('out/a', 'w').write('a' * 3**14)"
    ran = run(api, "python", code, secrets={"S": "a long secret"})
    assert (ran["status"], ran["stdout"], ran["node_id"]) == ("completed", "*** sandbox\n" + "x" * 99999, "far")
    assert (
        until(lambda: (got := api.http.get(f"/v1/workloads/{ran['id']}/artifacts/a")).is_success and got.text)
        == "a" * 3**14
    )
    assert base64.b64decode(run(api, code=r"pwd; printf '\xff'", working_directory="/tmp")["output"]) == b"/tmp\n\xff"
    assert run(api, "node", "console.error(1); process.exit(3)")["exit_code"] == 3
    assert run(api, code="sleep 9", resources={"timeout_s": 1})["reason"] == "timeout"
    assert [each["health"]["status"] for each in api.get("/v1/nodes")["nodes"] if each["id"] == "far"] == ["healthy"]
    metrics = httpx.get(api.agent.started["metrics_url"], trust_env=False).text
    assert all(
        each in metrics
        for each in ('cronium_jobs_total{status="completed"} 2', 'cronium_job_duration_seconds_bucket{le="10.0"}')
    )


def test_a_workflow_job_runs_the_graph_in_the_agents_sandboxes(api):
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


def test_a_kill_reaches_the_agents_program(api):
    job = api.queue("bash", "echo up; sleep 7701", queue="remote")
    api.until_printed(job, "up")
    api.http.delete(f"/v1/workloads/{job}")
    until(lambda: not sleeping(psutil.Process(api.agent.pid), 7701))


def test_an_http_job_reaches_only_allowed_hosts_even_by_redirect(api, sites):
    def call(url, **fields):
        http = {"url": url, "method": "POST", "headers": {"Authorization": "Bearer ${KEY}"}, "body": {"a": 1}}
        return run(api, "http", http=http, secrets={"KEY": "a long secret"}, **fields)

    first, second, forbidden = sites
    ran = call(first.url)
    assert (json.loads(ran["stdout"]), ran["variables"]["status"]) == (
        ["POST", '{"a":1}', "Bearer ***", first.url[7:]],
        200,
    )
    assert json.loads(call(f"{first.url}/?to={second.url}")["stdout"])[:3] == ["POST", '{"a":1}', None]
    for url in (forbidden.url, f"{first.url}/?to={forbidden.url}"):
        refused = call(url, retry={"max_attempts": 3})
        assert (refused["reason"], refused["attempt"], "not allowed" in refused["error"], forbidden.asked) == (
            "setup",
            1,
            True,
            [],
        )
    assert call(f"{first.url}/down", retry={"max_attempts": 2, "delay_s": 0})["attempt"] == 2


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
    assert (
        run(api, "python", "import os; print(os.environ['SSH_CONNECTION'])", target=target)["stdout"] == ran["stderr"]
    )


@pytest.mark.parametrize("how", ["kill", "timeout"])
def test_the_remote_processes_end_with_their_job(api, ssh, how):
    job = api.queue(
        "bash",
        "sleep 7702 & echo up; wait",
        queue="remote",
        target={"serverDetails": ssh},
        resources={"timeout_s": 4 if how == "timeout" else 60},
    )
    [process] = until(lambda: sleeping(psutil.Process(), 7702))
    if how == "kill":
        api.http.delete(f"/v1/workloads/{job}")
    assert api.workload(job, wait=30)["status"] == {"kill": "killed", "timeout": "failed"}[how]
    until(lambda: is_gone(process))


def test_an_unknown_server_a_changed_host_key_and_a_wrong_key_are_refused(api, ssh):
    def error(**changes):
        return run(api, target={"serverDetails": ssh | changes})["error"]

    stranger, known = asyncssh.generate_private_key("ssh-ed25519"), api.directory / "known_hosts"
    assert "has no host key" in error(port=free_port())
    assert "cannot read the private key" in error(passphrase="wrong")
    assert "refused the key" in error(privateKey=stranger.export_private_key().decode())
    known.write_bytes(known.read_bytes().split()[0] + b" " + stranger.export_public_key())
    assert "host key of 127.0.0.1" in error(username="nobody")


def test_an_agent_that_loses_the_api_delivers_everything_afterwards(api):
    job = api.queue("bash", "for n in {1..20}; do echo $n; sleep 0.1; done", queue="remote")
    api.until_printed(job, "1\n")
    program = named(psutil.Process(api.agent.pid), "bash")[0]
    api.stop()
    until(lambda: not program.is_running(), what="the program's end")
    api.start().http.headers.update(bearer(api.user_key))
    done = api.workload(job, wait=60)
    assert (done["status"], done["attempt"], done["stdout"].split()) == ("completed", 1, [str(n) for n in range(1, 21)])


def test_an_agent_with_a_wrong_key_or_option_says_so(api):
    for options, cause in (([], "scope worker"), (["--allow-host", "a b"], "is not a name")):
        refused = api.command(
            "agent", "--metrics-addr=127.0.0.1:0", *options, VULCAN_URL=api.url, VULCAN_API_KEY=api.user_key
        )
        assert (refused.returncode, cause in refused.stderr) == (1, True), refused.stderr
