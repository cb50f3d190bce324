"""What a release stored opens whole, on both databases."""

import shutil
import subprocess
from contextlib import aclosing
from dataclasses import dataclass

import pytest

from tests.release import answers
from tests.release.compatibility import changed_values
from tests.release.history import IDEMPOTENCY_HEADER, IDEMPOTENT_REQUEST, SECRET, SECRET_DIGEST, SUBSCRIPTION
from tests.release.recordings import BACKUP, DATA_DIRECTORY, POSTGRES_DUMP, SQLITE_DATABASE, postgres_tool, recordings
from tests.support.credentials import bearer
from tests.support.server import Server
from tests.support.services import Services
from tests.support.waiting import until
from tests.support.workers import Worker
from tests.support.workflows import TORC
from vulcan_events import subscribe


@dataclass
class Upgraded:
    """Today's server on a release's data. Its requests are those of the tenant `acme`."""

    server: Server
    notes: dict

    def __post_init__(self):
        self.keys, self.ids = self.notes["keys"], self.notes["ids"]
        self.server.http.headers.update(bearer(self.keys["acme"]))

    def assert_same_answers(self):
        found = []
        for read in self.notes["reads"]:
            answer = answers.read(self.server, self.keys[read["key"]], read["path"])
            found += changed_values(f"GET {read['path']} as {read['key']}", read["answer"], answer)
        for command, printed in self.notes["commands"].items():
            found += changed_values(f"vulcan {command}", printed, answers.printed(self.server, command))
        events = self.notes["events"]
        found += changed_values("vulcan events", events, answers.events(self.server)[: len(events)])
        assert not found, "\n".join(["These answers differ from the release's:", *found])

    def assert_held_workload_runs(self):
        assert self.server.http.post(f"/v1/workloads/{self.ids['held']}/start").status_code == 202
        workload = self.server.workload(self.ids["held"], wait=60)
        assert (workload["status"], workload["stdout"]) == ("completed", f"{SECRET_DIGEST}\n")

    def assert_service_runs_again(self):
        services = Services(self.server, "acme")
        services.http.headers.update(bearer(self.keys["acme"]))
        # The release's instance printed the first of these lines.
        services.until_printed("web", SECRET_DIGEST, times=2)
        until(lambda: services.http.get("/services/web/proxy/page").text == "served\n", 60, "the service's answer")

    def assert_clean(self):
        assert self.server.operate("audit", "verify").startswith("no problems")
        assert [entry for entry in self.server.log() if entry["level"] == "ERROR"] == []


@pytest.fixture(scope="module", params=recordings(), ids=lambda each: each.name)
def recording(request):
    return request.param


@pytest.fixture(scope="module", params=["sqlite", "postgres"])
def new_database(request):
    """Gives a function that returns the settings for a database of its own."""
    if request.param == "sqlite":
        return dict
    postgres = request.getfixturevalue("postgres")
    return lambda: {"database_url": postgres.new_database()}


def upgrade(recording, settings, scratch):
    with scratch() as directory:
        notes = recording.unpack(directory)
        if url := settings.get("database_url"):
            (directory / SQLITE_DATABASE).unlink()
            load = [postgres_tool("psql"), "--set=ON_ERROR_STOP=1", "--file", directory / POSTGRES_DUMP, url]
            subprocess.run(load, check=True, stdout=subprocess.DEVNULL)
        with Server(directory, **settings) as server:
            upgraded = Upgraded(server, notes)
            yield upgraded
            upgraded.assert_clean()


@pytest.fixture(scope="module")
def untouched(recording, new_database, scratch):
    """The tests that share this server add nothing to its history."""
    yield from upgrade(recording, new_database(), scratch)


@pytest.fixture(scope="module")
def in_use(recording, new_database, scratch):
    yield from upgrade(recording, new_database(), scratch)


def test_every_answer_is_still_given(untouched):
    untouched.assert_same_answers()


def test_the_audit_is_clean(untouched):
    untouched.assert_clean()


def test_rebuilt_views_give_the_same_answers(untouched):
    untouched.server.operate("projections", "rebuild")
    untouched.assert_same_answers()


def test_each_key_has_its_scope_and_the_revoked_one_is_refused(untouched):
    def statuses(path):
        get = untouched.server.http.get
        return {name: get(path, headers=bearer(key)).status_code for name, key in untouched.keys.items()}

    assert statuses("/v1/stats") == {"acme": 200, "admin": 200, "globex": 200, "worker": 403, "revoked": 401}
    assert untouched.server.client().get("/v1/stats").status_code == 401


async def test_a_subscription_resumes_at_its_bookmark(untouched):
    nats_url = (untouched.server.data / "nats-url").read_text().strip()
    async with aclosing(subscribe(nats_url, SUBSCRIPTION)) as deliveries:
        delivery = await anext(deliveries)
    assert delivery.sequence == untouched.ids["next delivery"]
    assert delivery.fact is not None


def test_the_service_runs_again_with_its_secret(untouched):
    untouched.assert_service_runs_again()


def test_the_held_workload_starts_and_opens_its_secret(in_use):
    in_use.assert_held_workload_runs()


def test_the_idempotency_key_still_matches(in_use):
    def submit(request):
        return in_use.server.http.post("/v1/workloads/run", json=request, headers=IDEMPOTENCY_HEADER)

    assert submit(IDEMPOTENT_REQUEST).json()["id"] == in_use.ids["idempotent"]
    assert submit(IDEMPOTENT_REQUEST | {"code": "echo twice"}).status_code == 409


@pytest.mark.parametrize("name", ["text", "blob", "secret"])
def test_a_rerun_prints_the_same(in_use, name):
    server, first = in_use.server, in_use.ids[name]
    second = server.http.post(f"/v1/workloads/{first}/rerun").json()["id"]
    assert server.workload(second, wait=60)["stdout"] == server.workload(first)["stdout"]


def test_a_worker_gets_the_waiting_remote_job_with_its_secret(in_use):
    worker = Worker(in_use.server.client(headers=bearer(in_use.keys["worker"])))
    [job] = worker.poll()
    assert (job["id"], job["execution"]["environment"]["TOKEN"]) == (in_use.ids["waiting remote"], SECRET)
    worker.take(job["id"])
    assert worker.complete(job["id"]).status_code == 200


def test_the_quota_still_holds(in_use):
    request = {"runtime": "bash", "code": "true", "resources": {"mem_mb": 513}}
    refused = in_use.server.http.post("/v1/workloads/run", json=request, headers=bearer(in_use.keys["globex"]))
    assert (refused.status_code, "512" in refused.text) == (400, True)


def test_the_torc_workflow_goes_on_where_it_stood(in_use):
    path = f"{TORC}/workflows/{in_use.ids['torc workflow']}/claim_next_jobs"
    assert [job["name"] for job in in_use.server.http.post(path, json={"limit": 5}).json()["jobs"]] == ["second"]


def test_a_finished_workflow_has_nothing_left_to_run(in_use):
    path = f"/v1/workflows/{in_use.ids['finished workflow']}"
    before = in_use.server.get(path)["jobs"]
    in_use.server.http.post(f"{path}/run").raise_for_status()
    assert in_use.server.get(f"{path}?wait=60")["jobs"] == before


def test_the_backup_restores(recording, new_database, scratch):
    with scratch() as unpacked, scratch() as directory:
        notes = recording.unpack(unpacked)
        # A backup does not hold the keys that seal secrets.
        secret_keys = shutil.copy(unpacked / DATA_DIRECTORY / "keys/secrets", directory)
        server = Server(directory, secret_keys_file=secret_keys, lease_s=4, **new_database())
        server.operate("restore", unpacked / BACKUP)
        with server:
            restored = Upgraded(server, notes)
            restored.assert_same_answers()
            restored.assert_held_workload_runs()
            restored.assert_service_runs_again()
            restored.assert_clean()
