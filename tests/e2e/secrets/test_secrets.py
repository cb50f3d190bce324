import base64
import hashlib
import json
import subprocess

import pytest

from tests.support.server import Server

VALUE = "correct horse/battery staple"
SECRETS = {"TOKEN": VALUE}
LEAKS = """
import base64, hashlib, os, sys, time
token = os.environ['TOKEN']
print(hashlib.sha256(token.encode()).hexdigest())
print(token[:9], end=''); time.sleep(0.1); print(token[9:])
print(base64.b64encode(token.encode()).decode())
open('out/copy', 'w').write(f'<{token}>')
raise ValueError(token)
"""
DIGEST = hashlib.sha256(VALUE.encode()).hexdigest()
GREP_FOUND = 0
GREP_NOT_FOUND = 1


def run_a_program_that_leaks(server):
    """Check that it gets the secret and that its output is masked. Return all that the API says of it."""
    # The large file makes the program a blob.
    ran = server.run("python", LEAKS, secrets=SECRETS, files={"large": "x" * 50_000})
    path = f"/v1/workloads/{ran['id']}"
    assert ran["stdout"] == f"{DIGEST}\n***\n***==\n"
    assert ran["stderr"].splitlines()[-1] == "ValueError: ***"
    assert server.http.get(f"{path}/artifacts/copy").text == "<***>"
    again = server.http.post(f"{path}/rerun").json()
    assert server.workload(again["id"], wait=60)["stdout"] == ran["stdout"]
    return b"".join(server.http.get(f"{path}{part}").content for part in ("", "/events", "/logs/history"))


def grep_status(text, directory):
    return subprocess.run(["grep", "-rqF", text, directory]).returncode


@pytest.mark.parametrize("database", ["sqlite", "postgres"])
def test_a_secret_reaches_the_program_and_is_found_nowhere_else(directory, postgres, database):
    settings = {"database_url": postgres.new_database()} if database == "postgres" else {}
    with Server(directory, log_level="debug", **settings) as server:
        answers = run_a_program_that_leaks(server)
        server.operate("backup", "backup.zip")
    stored = server.stored_bytes()
    # The program prints the digest, so finding that shows that the search covers its output.
    assert DIGEST.encode() in stored
    for form in (VALUE[9:].encode(), base64.b64encode(VALUE.encode())[:30]):
        assert form not in answers + stored
    if database == "postgres":
        assert grep_status(DIGEST, postgres.directory) == GREP_FOUND
        assert grep_status(VALUE[9:], postgres.directory) == GREP_NOT_FOUND


def test_keys_rotate_and_retire(directory):
    with Server(directory) as server:
        held = server.hold("bash", "echo ${#TOKEN}", secrets=SECRETS)
        [old] = [each["id"] for each in json.loads(server.operate("secrets", "list", "--json"))]
        assert (server.data / "keys/secrets").stat().st_mode & 0o777 == 0o600

        # After a rotation, the new key seals.
        new = server.operate("secrets", "rotate").strip()
        later = server.run("bash", "echo ${#TOKEN}", secrets=SECRETS)
        assert later["stdout"] == f"{len(VALUE)}\n"
        sealed = server.get(f"/v1/workloads/{later['id']}/events")["events"][0]["data"]["secrets"]
        assert sealed["key_id"] == new
        assert sealed["names"] == ["TOKEN"]

        # The old key still opens, and cannot be retired while a workload needs it.
        assert held in server.command("secrets", "retire", old).stderr
        server.http.post(f"/v1/workloads/{held}/start")
        assert server.workload(held, wait=60)["stdout"] == later["stdout"]

        # Once it is retired, what it has sealed cannot run again.
        server.operate("secrets", "retire", old)
        server.get("/v1/nodes")
        refused = server.http.post(f"/v1/workloads/{held}/rerun")
        assert refused.status_code == 400
        assert "retired" in refused.text


def test_an_idempotency_key_tells_secrets_apart(server):
    def post(expect, **fields):
        return server.post("/v1/workloads", expect, "bash", "", headers={"Idempotency-Key": "sealed"}, **fields)

    assert post(201, secrets=SECRETS)["id"] == post(201, secrets=SECRETS)["id"]
    assert "another request" in post(409, secrets={"TOKEN": "other"})["error"]
    assert "another request" in post(409)["error"]


def test_a_refusal_names_the_secret_and_not_its_value(server):
    for fields in ({"secrets": {"TOKEN": VALUE + "\0"}}, {"secrets": SECRETS, "env": {"TOKEN": ""}}):
        error = server.post("/v1/workloads", 400, "bash", "", **fields)["error"]
        assert "TOKEN" in error
        assert VALUE not in error


def test_output_that_is_cut_inside_a_secret_shows_none_of_it(server):
    ran = server.run("bash", 'printf "so far ${TOKEN::12}"; kill -9 $$', secrets=SECRETS)
    assert ran["stdout"] == "so far ***"


def test_large_artifacts_are_masked_and_none_is_lost_to_a_masked_name(server):
    code = """
import os
for name in 'AB':
    open('out/' + os.environ[name], 'w').write((name + os.environ[name]) * 50_000)
"""
    ran = server.run("python", code, secrets={"A": "the first secret", "B": "the second secret"})
    contents = [server.http.get(f"/v1/workloads/{ran['id']}/artifacts/{name}").text for name in ("***", "***~2")]
    assert contents == ["A***" * 50_000, "B***" * 50_000]
    assert ran["limits_reached"] == []
