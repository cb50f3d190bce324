"""Schemathesis makes requests from our own OpenAPI document, and checks the answers against it."""

import os
import subprocess
import sys

from tests.support.credentials import bearer
from tests.support.server import Server
from tests.support.workflows import TORC, Torc

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_schema_conformance"
# Endless by design.
STREAMS = "^(/v1)?/events$|/events/stream$"


def test_schemathesis_finds_no_server_error_or_mismatch(directory):
    """EXAMPLES=200 makes it thorough."""
    server = Server(directory, max_timeout_s=30, auth="required", max_live_sandboxes=64)
    key = server.new_key("fuzzed", "--scope", "admin", "--scope", "worker")
    with server:
        body = {"runtime": "bash", "code": "echo out | tee out/file; echo err >&2; exit 3"}
        known = server.http.post("/v1/workloads/run", json=body, headers=bearer(key)).json()["id"]
        sandbox = server.http.post("/sandboxes", headers=bearer(key)).json()["sandbox_id"]
        job = Torc(server.client(headers=bearer(key))).job("a")
        # Random names would never get past a 400 or a 404, and a random wait may last an hour.
        config = f"""
            [dictionaries]
            runtimes.values = ["bash", "python", "wasm"]
            workloads.values = ["{known}"]
            formats.values = ["bash_source", "python_source"]
            names.values = ["a", "b"]
            paths.values = ["/workspace", "/workspace/a", "/tmp/a/b", "/etc/passwd", "/proc/self/mem"]
            sandboxes.values = ["{sandbox}"]
            torc.values = ["1", "{job}"]
            [[operations]]
            include-name = "DELETE {TORC}/workflows/{{id}}"
            parameters = {{ "path.id" = "2" }}
            [[operations]]
            include-path-regex = "^{TORC}|^/v1/workflows"
            parameters = {{ "path.id" = {{ dictionary = "torc", probability = 0.9 }}, "query.workflow_id" = "1" }}
            generation.max-examples = {os.environ.get("EXAMPLES", 2)}
            [[operations]]
            include-name = "DELETE /sandboxes/{{sandbox_id}}"
            parameters = {{ "path.sandbox_id" = "{sandbox[:-12]}000000000000" }}
            [[operations]]
            include-name = "PATCH /sandboxes/{{sandbox_id}}/lease"
            parameters = {{ "query.ttl_seconds" = 3600 }}
            [parameters]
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
        (directory / "schemathesis.toml").write_text(config)
        command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--seed=1"]
        command += [f"--checks={CHECKS}", f"--exclude-path-regex={STREAMS}", f"--header=Authorization: Bearer {key}"]
        examples = os.environ.get("EXAMPLES")
        command += [f"--max-examples={examples or 8}", f"--phases={'coverage,' * bool(examples)}fuzzing"]
        done = subprocess.run(command, cwd=directory, env={"NO_COLOR": "1"}, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        assert server.get("/v1/stats", headers=bearer(key))["total"] > 1
        assert [entry for entry in server.log() if entry["level"] == "ERROR"] == []
