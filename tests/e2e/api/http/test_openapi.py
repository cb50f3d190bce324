"""Schemathesis makes requests from our own OpenAPI document, and checks the answers against it."""

import os
import subprocess
import sys
import uuid

import hypothesis
import pytest

from tests.support.credentials import bearer
from tests.support.server import Server
from tests.support.workflows import TORC, Torc

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
EXAMPLES = int(os.environ.get("EXAMPLES", 25))
# These answers never end, and Schemathesis would read them whole, so they have a test of their own.
STREAMS = "^(/v1)?/events$|/events/stream$"


def configuration(workload, sandbox, job, remote):
    """Return a Schemathesis configuration that favours the ids of things that exist."""
    # Random names would never get past a 400 or a 404, and a random wait may last an hour.
    return f"""
        [dictionaries]
        runtimes.values = ["bash", "python", "wasm"]
        workloads.values = ["{workload}"]
        formats.values = ["bash_source", "python_source"]
        names.values = ["a", "b"]
        paths.values = ["/workspace", "/workspace/a", "/tmp/a/b", "/etc/passwd", "/proc/self/mem"]
        sandboxes.values = ["{sandbox}"]
        remote.values = ["{remote}"]
        torc.values = ["1", "{job}"]
        [[operations]]
        include-name = "DELETE {TORC}/workflows/{{id}}"
        parameters = {{ "path.id" = "2" }}
        [[operations]]
        include-path-regex = "^{TORC}|^/v1/workflows"
        parameters = {{ "path.id" = {{ dictionary = "torc", probability = 0.9 }}, "query.workflow_id" = "1" }}
        [[operations]]
        include-name = "DELETE /sandboxes/{{sandbox_id}}"
        parameters = {{ "path.sandbox_id" = "{sandbox[:-12]}000000000000" }}
        [[operations]]
        include-name = "PATCH /sandboxes/{{sandbox_id}}/lease"
        parameters = {{ "query.ttl_seconds" = 3600 }}
        # Its documented answer is a 503 where no worker has the hardware or the room.
        [[operations]]
        include-name = "POST /sandboxes"
        checks.not_a_server_error.expected-statuses = ["2xx", "3xx", "4xx", "503"]
        [parameters]
        "path.job_id" = {{ dictionary = "remote", probability = 0.9 }}
        "path.sandbox_id" = {{ dictionary = "sandboxes", probability = 0.9 }}
        "path.service_id" = {{ dictionary = "names", probability = 0.7 }}
        "body.service_id" = {{ dictionary = "names", probability = 0.7 }}
        "body.format" = {{ dictionary = "formats", probability = 0.8 }}
        "query.path" = {{ dictionary = "paths", probability = 0.7 }}
        "query.follow" = "false"
        "query.wait" = 1
        "header.X-Tenant-ID" = "fuzzed"
        "path.id" = {{ dictionary = "workloads", probability = 0.7 }}
        "body.runtime" = {{ dictionary = "runtimes", probability = 0.8 }}
    """


@pytest.mark.timeout(0 if "EXAMPLES" in os.environ else 3000)
def test_schemathesis_finds_no_server_error_or_mismatch(directory):
    """Each operation gets its boundary values and random requests. EXAMPLES=200 makes it go deeper."""
    server = Server(directory, max_timeout_s=30, auth="required", max_live_sandboxes=64)
    key = server.new_key("fuzzed", "--scope", "admin", "--scope", "worker")
    with server:
        body = {"runtime": "bash", "code": "echo out | tee out/file; echo err >&2; exit 3"}
        workload = server.http.post("/v1/workloads/run", json=body, headers=bearer(key)).json()["id"]
        sandbox = server.http.post("/sandboxes", headers=bearer(key)).json()["sandbox_id"]
        job = Torc(server.client(headers=bearer(key))).job("a")
        remote = server.queue("bash", "true", queue="remote", headers=bearer(key))
        (directory / "schemathesis.toml").write_text(configuration(workload, sandbox, job, remote))
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--seed=1"]
        command += [f"--checks={CHECKS}", f"--exclude-path-regex={STREAMS}", f"--header=Authorization: Bearer {key}"]
        # A redirect may name a worker that was registered with a random address.
        command += [f"--max-examples={EXAMPLES}", "--phases=coverage,fuzzing", "--max-redirects=0"]
        done = subprocess.run(command, cwd=directory, env={"NO_COLOR": "1"}, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert server.get("/v1/stats", headers=bearer(key))["total"] > 1
        assert [entry for entry in server.log() if entry["level"] == "ERROR"] == []


@pytest.mark.parametrize("path", ["/events", "/v1/events", f"{TORC}/workflows/{{id}}/events/stream"])
@pytest.mark.parametrize("mode", ["positive", "negative"])
def test_an_endless_stream_starts_or_is_refused_as_documented(server, path, mode):
    # Schemathesis is slow to import, and every worker imports this file.
    import requests
    import schemathesis

    headers = {"X-Tenant-ID": f"t{uuid.uuid4().hex}"}
    workflow = Torc(server.client(headers=headers))
    operation = schemathesis.openapi.from_dict(server.get("/openapi.json"))[path]["GET"]
    schemathesis.checks.load_all_checks()
    checks = schemathesis.checks.CHECKS.get_by_names(CHECKS.split(","))
    statuses = set()

    @hypothesis.given(operation.as_strategy(generation_mode=schemathesis.GenerationMode(mode)))
    @hypothesis.settings(max_examples=EXAMPLES, suppress_health_check=list(hypothesis.HealthCheck))
    def ask(case):
        if mode == "positive" and "{id}" in path:
            case.path_parameters["id"] = workflow.id
        request = case.as_transport_kwargs(server.url, headers)
        with session.request(**request, stream=True, timeout=30, allow_redirects=False) as response:
            statuses.add(response.status_code)
            if response.status_code == 200:
                assert response.headers["content-type"] == "text/event-stream"
                assert next(response.iter_lines(1)).startswith((b":", b"id: "))
            else:
                case.validate_response(response, checks=checks)

    with requests.Session() as session:
        session.trust_env = False
        ask()
    if mode == "positive":
        assert 200 in statuses
    else:
        assert max(statuses) >= 400
