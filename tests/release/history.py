"""The work that a release is given, so that it stores something of every kind."""

import hashlib
import subprocess

from tests.release import answers
from tests.support.credentials import bearer
from tests.support.services import Services
from tests.support.waiting import until
from tests.support.workers import Worker
from tests.support.workflows import TORC, Torc, define, finished

SECRET = "the sealed value of the recording"
# A program shows that it got the secret by printing this, since the value itself would be masked.
SECRET_DIGEST = hashlib.sha256(SECRET.encode()).hexdigest()
IDEMPOTENT_REQUEST = {"runtime": "bash", "code": "echo once", "labels": {"kind": "once"}, "secrets": {"TOKEN": SECRET}}
IDEMPOTENCY_HEADER = {"Idempotency-Key": "recorded-once"}
SUBSCRIPTION = "recorded"

_PRINT_DIGEST = 'printf %s "$TOKEN" | sha256sum | cut -c-64\n'
# A program above 32 KiB is stored as a blob.
_PADDING = "# padding\n" * 4000
_SERVE = f'{_PADDING}{_PRINT_DIGEST}echo served > page; exec python3 -m http.server "$PORT" 2>/dev/null'
_WORKLOAD_PARTS = ("", "/logs?from=0", "/logs/history", "/output", "/program", "/events", "/artifacts")
_WORKFLOW_PARTS = ("", "/jobs", "/files", "/user_data", "/results", "/access_groups")
_LISTS = (
    "/v1/caller",
    "/v1/stats",
    "/v1/workloads?limit=100",
    "/v1/workloads?status=failed",
    "/v1/workloads?runtime=python",
    "/v1/workloads?label=kind=text&label=city=Zürich",
    "/v1/workloads?limit=2&offset=3",
    "/v1/workflows",
    "/sandboxes?status=destroyed",
    "/sandboxes?status=expired",
    "/services?status=stopped",
    f"{TORC}/workflows",
    f"{TORC}/access_groups",
)
_SUBSCRIBE = """
import asyncio, contextlib, sys
from vulcan_events import subscribe

async def main():
    async with contextlib.aclosing(subscribe(sys.argv[1], sys.argv[2])) as deliveries:
        async for delivery in deliveries:
            if delivery.sequence >= 12:
                return print(delivery.sequence)

asyncio.run(main())
"""


class History:
    """Gives a running server its work, and notes which reads will show it."""

    def __init__(self, server, python):
        self.server, self.python = server, python
        self.keys, self.ids = {}, {}
        # Each is the name of a key, and a path.
        self.reads = []

    def make(self):
        """Returns the notes that the tests need."""
        self._make_keys()
        self.server.http.headers.update(bearer(self.keys["acme"]))
        self._run_workloads()
        self._hold_workload()
        self._run_remote_jobs()
        self._use_sandboxes()
        self._deploy_services()
        self._run_workflow()
        self._stage_workflow()
        self._share_torc_workflow()
        self._use_second_tenant()
        self._subscribe()
        self.reads += [(key, path) for key in ("acme", "globex") for path in _LISTS]
        self.reads += [(key, "/v1/caller") for key in ("admin", "worker", "revoked")]
        commands = ["keys list --json", "quotas list --json", "secrets list --json"]
        return {
            "keys": self.keys,
            "ids": self.ids,
            "reads": [
                {"key": key, "path": path, "answer": answers.read(self.server, self.keys[key], path)}
                for key, path in self.reads
            ],
            "commands": {command: answers.printed(self.server, command) for command in commands},
            "events": answers.events(self.server),
        }

    def _make_keys(self):
        new_key = self.server.new_key
        self.keys["acme"] = new_key("acme", "--name", "daily work")
        self.keys["admin"] = new_key("acme", "--scope", "admin", "--user", "administrator")
        self.keys["worker"] = new_key("acme", "--scope", "worker")
        self.keys["revoked"] = new_key("acme")
        self.keys["globex"] = new_key("globex")
        self.server.operate("keys", "revoke", self.keys["revoked"])
        self.server.operate("quotas", "set", "globex", "--running", "3", "--mem-mb", "512")

    def _note_workload(self, name, workload_id, parts=_WORKLOAD_PARTS, key="acme"):
        self.ids[name] = workload_id
        self.reads += [(key, f"/v1/workloads/{workload_id}{part}") for part in parts]

    def _run(self, name, status, runtime, code, **fields):
        workload = self.server.run(runtime, code, **fields)
        assert workload["status"] == status, workload
        self._note_workload(name, workload["id"])
        return workload["id"]

    def _run_workloads(self):
        server = self.server
        code = "import os, sys; print('žluť 🌋', input(), sys.argv[1], os.environ['MODE'], open('f').read())"
        fields = {"input": "in", "args": ["arg"], "env": {"MODE": "env"}, "files": {"f": "file"}}
        text = self._run("text", "completed", "python", code, labels={"kind": "text", "city": "Zürich"}, **fields)
        self._run("binary", "completed", "python", "import os; os.write(1, bytes(range(256)))")
        self._run("node", "completed", "node", "console.log(6 * 7); console.error('aside')")
        self._run("failed", "failed", "bash", "echo why >&2; exit 3", retry={"max_attempts": 2, "delay_s": 0})
        self._run("timeout", "failed", "bash", "sleep 60", resources={"timeout_s": 1})
        self._run("blob", "completed", "bash", _PADDING + "echo large")
        self._run("secret", "completed", "bash", 'echo "$TOKEN"; ' + _PRINT_DIGEST, secrets={"TOKEN": SECRET})

        code = r"mkdir out/deep; echo text > out/a.txt; printf '\0\377' > out/deep/b.bin; seq 30000 > out/long"
        artifacts = self._run("artifacts", "completed", "bash", code)
        self._note_workload("artifacts", artifacts, [f"/artifacts/{each}" for each in ("a.txt", "deep/b.bin", "long")])

        killed = server.queue("bash", "echo before; sleep 600")
        server.until_printed(killed, "before")
        assert server.http.delete(f"/v1/workloads/{killed}").json()["status"] == "killed"
        self._note_workload("killed", killed)

        rerun = server.http.post(f"/v1/workloads/{text}/rerun").json()["id"]
        assert server.workload(rerun, wait=60)["status"] == "completed"
        self._note_workload("rerun", rerun)

        once = server.http.post("/v1/workloads/run", json=IDEMPOTENT_REQUEST, headers=IDEMPOTENCY_HEADER)
        self._note_workload("idempotent", once.json()["id"])

    def _hold_workload(self):
        held = self.server.hold("bash", _PADDING + _PRINT_DIGEST, secrets={"TOKEN": SECRET})
        self._note_workload("held", held, ("", "/program", "/events"))

    def _run_remote_jobs(self):
        worker = Worker(self.server.client(headers=bearer(self.keys["worker"])))
        done = self.server.queue("bash", "seq 0 1", queue="remote")
        worker.take(done)
        worker.log(done, 0, 1).raise_for_status()
        worker.complete(done, "0\n1\n", artifacts={"variables": {"rows": 2}}).raise_for_status()
        self._note_workload("remote", done)
        waiting = self.server.queue("bash", _PRINT_DIGEST, queue="remote", secrets={"TOKEN": SECRET})
        self._note_workload("waiting remote", waiting, ("", "/program", "/events"))

    def _use_sandboxes(self):
        http = self.server.http
        path = "/sandboxes/" + http.post("/sandboxes").json()["sandbox_id"]
        http.post(f"{path}/exec", json={"command": "echo inside; exit 4", "wait": True}).raise_for_status()
        http.patch(f"{path}/lease?ttl_seconds=900").raise_for_status()
        http.delete(path).raise_for_status()
        self.reads.append(("acme", path))
        http.post("/sandboxes", json={"ttl_seconds": 1}).raise_for_status()
        until(lambda: self.server.get("/sandboxes?status=expired")["total"], what="the end of the lease")

    def _deploy_services(self):
        services = Services(self.server, "acme")
        services.http.headers.update(bearer(self.keys["acme"]))
        services.deploy("finished", "echo done")
        services.until("finished", status="stopped")
        self.reads += [("acme", "/services/finished"), ("acme", "/services/finished/logs?follow=false")]
        services.deploy("web", _SERVE, port=8000, secrets={"TOKEN": SECRET})
        services.until_printed("web", SECRET_DIGEST)
        until(lambda: services.http.get("/services/web/proxy/page").is_success, what="the service's answer")

    def _note_workflow(self, name, workflow_id, *paths):
        self.ids[name] = workflow_id
        self.reads.append(("acme", f"/v1/workflows/{workflow_id}"))
        self.reads += [("acme", path) for path in paths]

    def _run_workflow(self):
        files = [{"name": "base", "content": "10"}, {"name": "part-{n}"}, {"name": "total"}]
        part = {"name": "part-{n}", "command": "echo $(($(cat base) * {n})) > part-{n}"}
        part |= {"input_files": ["base"], "output_files": ["part-{n}"]}
        total = {"name": "join", "command": "cat part-* > total", "input_files": ["part-*"], "output_files": ["total"]}
        workflow = define(self.server.http, part, total, name="parts", files=files, parameters={"n": "1:2"})
        assert finished(self.server.http, workflow)["by_status"] == {"completed": 3}
        paths = [f"/v1/workflows/{workflow['id']}/files?name={name}" for name in ("base", "part-2", "total")]
        paths += [f"{TORC}/workflows/{workflow['id']}{part}" for part in _WORKFLOW_PARTS]
        self._note_workflow("finished workflow", workflow["id"], *paths)

    def _stage_workflow(self):
        """A change above 500 kB is stored in pieces."""
        job = {"name": "step-{n}", "command": "echo {n} # " + "long " * 400}
        workflow = define(self.server.http, job, name="large", parameters={"n": "1:400"}, query="?run=false")
        self._note_workflow("staged workflow", workflow["id"], f"{TORC}/workflows/{workflow['id']}/jobs?offset=395")

    def _share_torc_workflow(self):
        torc = Torc(self.server.http)
        torc.add("user_data", name="settings", data={"rate": 0.5})
        torc.job("first")
        torc.job("second", "first")
        torc.job("third", "second")
        torc.act("initialize_jobs")
        torc.act("claim_next_jobs", limit=1)
        torc.complete("first")
        group = torc.call("POST", "/access_groups", name="analysts", description="They read results.")["id"]
        torc.call("POST", f"/access_groups/{group}/members", user_name="analyst")
        torc.act(f"access_groups/{group}")
        paths = [f"{TORC}{torc.path}{part}" for part in _WORKFLOW_PARTS]
        paths += [f"{TORC}/access_groups/{group}/members", f"{TORC}/access_check/{torc.id}/analyst"]
        self._note_workflow("torc workflow", torc.id, *paths)

    def _use_second_tenant(self):
        own = self.server.run("bash", "echo globex", headers=bearer(self.keys["globex"]))
        self._note_workload("globex", own["id"], key="globex")
        self.reads += [("acme", f"/v1/workloads/{own['id']}"), ("globex", f"/v1/workloads/{self.ids['text']}")]

    def _subscribe(self):
        nats_url = (self.server.data / "nats-url").read_text().strip()
        command = [self.python, "-I", "-c", _SUBSCRIBE, nats_url, SUBSCRIPTION]
        self.ids["next delivery"] = int(subprocess.check_output(command))
