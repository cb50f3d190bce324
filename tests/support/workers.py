"""A remote worker played by the test, and a real `vulcan agent`."""

import itertools
import json
import subprocess
from contextlib import contextmanager

from tests.support.server import VULCAN, environment
from tests.support.waiting import until

PROCESSED = (404, "RESOURCE_ALREADY_PROCESSED")
_TENANTS = itertools.count()
JOBS = "/api/internal/jobs"


class Worker:
    def __init__(self, client, name="w1"):
        self.http, self.name = client, name

    def poll(self, **query):
        answer = self.http.get(f"{JOBS}/queue", params={"orchestratorId": self.name, **query})
        assert answer.status_code == 200, answer.text
        return answer.json()["jobs"]

    def acknowledge(self, job_id):
        return self.http.post(f"{JOBS}/{job_id}/acknowledge", json={"orchestratorId": self.name})

    def take(self, job_id):
        return self.acknowledge(job_id).json()["lease"]["renewalToken"]

    def status(self, job_id, status, **details):
        return self.http.put(f"{JOBS}/{job_id}/status", json={"status": status, "details": details})

    def log(self, job_id, *numbers, **metadata):
        return self.http.post(f"{JOBS}/{job_id}/logs", json={"entries": entries(*numbers), "metadata": metadata})

    def complete(self, job_id, stdout="", code=0, headers=None, **fields):
        body = {
            "status": "failed" if code else "completed",
            "exitCode": code,
            "output": {"stdout": stdout, "stderr": ""},
        }
        return self.http.post(f"{JOBS}/{job_id}/complete", json=body | fields, headers=headers)


def entries(*numbers):
    return [{"sequence": each, "stream": "stdout", "line": str(each)} for each in numbers]


def code_of(answer):
    assert {"code", "message", "timestamp", "traceId"} <= set(answer.json()["error"]), answer.text
    return answer.status_code, answer.json()["error"]["code"]


@contextmanager
def agent(directory, url, *options, **settings):
    """Yields the process, which has its first log entry as `started`."""
    log = directory / "agent.log"
    with log.open("w") as output:
        command = [VULCAN, "agent", "--metrics-addr=127.0.0.1:0", "--grace=0", *map(str, options)]
        process = subprocess.Popen(
            command, env=environment(directory, url=url, **settings), stdout=output, stderr=output
        )
    try:
        until(lambda: '"working"' in log.read_text() or process.poll() is not None, 60, "the agent's start")
        process.started = next(json.loads(line) for line in log.read_text().splitlines() if '"working"' in line)
        yield process
    finally:
        process.terminate()
        process.wait(30)
    assert [entry for entry in map(json.loads, log.read_text().splitlines()) if entry["level"] == "ERROR"] == []


class Queue:
    """The remote jobs of a tenant that no other test uses, and one worker for them."""

    def __init__(self, server):
        self.http = server.client(headers={"X-Tenant-ID": f"remote-{next(_TENANTS)}"})
        self.worker = Worker(self.http)

    def post(self, **fields):
        return self.http.post("/v1/workloads/async", json={"queue": "remote", "runtime": "bash"} | fields)

    def submit(self, **fields):
        return self.post(**fields).json()["id"]

    def taken(self, **fields):
        """Submit a job and have the worker take it. The token of its lease is then in `token`."""
        job_id = self.submit(**fields)
        self.token = self.worker.take(job_id)
        return job_id

    def get(self, job_id, path=""):
        return self.http.get(f"/v1/workloads/{job_id}{path}").json()

    def lines(self, job_id):
        return [each["line"] for each in self.get(job_id, "/logs/history")["lines"]]
