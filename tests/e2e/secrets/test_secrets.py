import base64
import hashlib
import json
import subprocess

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


def test_a_secret_reaches_the_program_and_is_found_nowhere_else(directory, postgres):
    for settings in ({}, {"database_url": postgres.new_database()}):
        with Server(directory, log_level="debug", **settings) as server:
            # The large file makes the program a blob.
            ran = server.run("python", LEAKS, secrets=SECRETS, files={"large": "x" * 50_000})
            assert (ran["stdout"], ran["stderr"].splitlines()[-1]) == (f"{DIGEST}\n***\n***==\n", "ValueError: ***")
            assert server.http.get(f"/v1/workloads/{ran['id']}/artifacts/copy").text == "<***>"
            again = server.http.post(f"/v1/workloads/{ran['id']}/rerun").json()
            assert server.workload(again["id"], wait=60)["stdout"] == ran["stdout"]
            paths = ("", "/events", "/logs/history")
            answers = [server.http.get(f"/v1/workloads/{ran['id']}{path}").content for path in paths]
            server.operate("backup", "backup.zip")
        stored = server.stored_bytes()
        everything = b"".join([*answers, stored])
        assert DIGEST.encode() in stored
        assert not [form for form in (VALUE[9:].encode(), base64.b64encode(VALUE.encode())[:30]) if form in everything]
    found = [subprocess.run(["grep", "-rqF", text, postgres.directory]).returncode for text in (DIGEST, VALUE[9:])]
    assert found == [0, 1]


def test_keys_rotate_and_retire(directory):
    with Server(directory) as server:
        held = server.hold("bash", "echo ${#TOKEN}", secrets=SECRETS)
        [old] = [each["id"] for each in json.loads(server.operate("secrets", "list", "--json"))]
        assert (server.data / "keys/secrets").stat().st_mode & 0o777 == 0o600
        new = server.operate("secrets", "rotate").strip()
        later = server.run("bash", "echo ${#TOKEN}", secrets=SECRETS)
        sealed = server.get(f"/v1/workloads/{later['id']}/events")["events"][0]["data"]["secrets"]
        assert (sealed["key_id"], sealed["names"], later["stdout"]) == (new, ["TOKEN"], f"{len(VALUE)}\n")
        assert held in server.command("secrets", "retire", old).stderr
        server.http.post(f"/v1/workloads/{held}/start")
        assert server.workload(held, wait=60)["stdout"] == later["stdout"]
        server.operate("secrets", "retire", old)
        server.get("/v1/nodes")
        refused = server.http.post(f"/v1/workloads/{held}/rerun")
        assert (refused.status_code, "retired" in refused.text) == (400, True)


def test_an_idempotency_key_tells_secrets_apart(server):
    def post(expect, **fields):
        return server.post("/v1/workloads", expect, "bash", "", headers={"Idempotency-Key": "sealed"}, **fields)

    assert post(201, secrets=SECRETS)["id"] == post(201, secrets=SECRETS)["id"]
    assert "another request" in post(409, secrets={"TOKEN": "other"})["error"]
    assert "another request" in post(409)["error"]


def test_a_refusal_names_the_secret_and_not_its_value(server):
    for fields in ({"secrets": {"TOKEN": VALUE + "\0"}}, {"secrets": SECRETS, "env": {"TOKEN": ""}}):
        error = server.post("/v1/workloads", 400, "bash", "", **fields)["error"]
        assert ("TOKEN" in error, VALUE in error) == (True, False)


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
    assert (contents, ran["limits_reached"]) == (["A***" * 50_000, "B***" * 50_000], [])
