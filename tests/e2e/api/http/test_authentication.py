"""Each kind of credential, good and bad."""

import json
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
import trustme

from tests.support.credentials import SECRET, basic, bearer, htpasswd_line, internal_token, token
from tests.support.server import Server
from tests.support.waiting import until


def whoami(client, **options):
    """The tenant and the actor that a request is recorded with."""
    made = client.post("/v1/workloads", json={"runtime": "bash"}, **options)
    assert made.status_code == 201, made.text
    return made.json()["tenant"], made.json()["id"]


def recorded(server, client, **options):
    tenant, workload_id = whoami(client, **options)
    [event] = server.client(headers=bearer(token(tenant))).get(f"/v1/workloads/{workload_id}/events").json()["events"]
    return tenant, event["actor"]


def status(client, headers=None):
    return client.get("/v1/stats", headers=headers).status_code


def test_the_first_key_turns_authentication_on_and_revoking_it_does_not_turn_it_off(directory):
    with Server(directory, sse_heartbeat_s=0.1) as server:
        assert [each["auth_mode"] for each in server.log() if each["level"] == "WARN" and "auth_mode" in each] == [
            "dev"
        ]
        assert (status(server.http), server.metrics()["vulcan_service_auth_mode", "dev"]) == (200, 1)
        key = server.new_key("acme", "--name", "ci")
        assert (status(server.http), status(server.http, bearer(key))) == (401, 200)
        assert [name for name in server.metrics() if "auth_mode" in name[0]] == [("vulcan_service_auth_mode", "prod")]
        (directory / "hello.py").write_text("print('hi')")
        assert server.operate("run", "hello.py", VULCAN_URL=server.url, VULCAN_API_KEY=key) == "hi\n"
        [listed] = json.loads(server.operate("keys", "list", "--json"))
        assert [listed[name] for name in ("tenant", "scopes", "status", "name")] == ["acme", ["user"], "active", "ci"]
        with server.stream("/v1/events?from=0", headers=bearer(key)) as events:
            server.operate("keys", "revoke", listed["id"])
            refused = server.http.get("/v1/stats", headers=bearer(key))
            assert {json.loads(event.data)["kind"] for event in events} == {"workload"}
        assert (refused.status_code, refused.json()) == (401, {"error": "the API key is revoked"})
    assert "revoked" in server.operate("keys", "list")
    with server:
        assert status(server.http) == 401
        assert server.operate("audit", "verify").startswith("no problems")
    stored = server.stored_bytes()
    assert (key[-48:].encode() in stored, listed["id"].encode() in stored) == (False, True)


def test_a_key_expires_and_its_successor_has_the_same_data(guarded):
    old = guarded.new_key("rotating", "--expires", "3s")
    _, workload_id = whoami(guarded.http, headers=bearer(old))
    new = guarded.new_key("rotating")
    until(lambda: "expired" in guarded.http.get("/v1/stats", headers=bearer(old)).text)
    [event] = guarded.get(f"/v1/workloads/{workload_id}/events", headers=bearer(new))["events"]
    assert event["actor"] == f"key:{old.split('_')[2]}"
    forged = [new[:-1] + "01"[new[-1] == "0"], new.replace("rotating", "acme"), new[:-1], new + "0"]
    assert {status(guarded.http, bearer(each)) for each in forged} == {401}


def bad_credentials():
    now = time.time()
    tokens = {f"no {claim}": token(**{claim: None}) for claim in ("client_id", "iss", "aud", "exp", "iat", "jti")}
    tokens |= {
        "expired": token(exp=now - 1),
        "not yet valid": token(nbf=now + 3600),
        "issued later": token(iat=now + 3600),
        "issuer": token(iss="traf"),
        "audience": token(aud="other"),
        "internal audience": internal_token("w1"),
        "signature": token(secret=SECRET[::-1]),
        "HS512": token(algorithm="HS512"),
        "unsigned": token(secret=None, algorithm="none"),
        "cut": token()[:-4],
        "garbage": "a.b.c",
        "key": "vk_acme_*_>",
    }
    for claim in ("client_id", "exp", "iat", "jti", "iss", "aud"):
        tokens |= {f"{claim} of {value!r}": token(**{claim: value}) for value in ([1], {"a": 1}, "", "a\0")}
    headers = {name: f"Bearer {text}".encode() for name, text in tokens.items()}
    raw = (
        b"Bearer",
        b"Bearer \xff\xfe",
        b"Basic",
        b"Basic !!",
        b"Basic /w==",
        b"Basic \xe9",
        b"Basic YQ==",
        b"Digest a",
    )
    others = [basic("nobody", "x"), basic("known", "wrong"), basic("known", "x" * 5000), basic("known", "a\0b")]
    return headers | {repr(each): each for each in (*raw, *(each["Authorization"] for each in others))}


def test_a_missing_or_bad_credential_is_a_401_in_the_envelope(guarded):
    guarded.add_user("known", "right")
    for name, header in (bad_credentials() | {"missing": None}).items():
        answer = guarded.http.get("/v1/stats", headers={"Authorization": header} if header else {})
        assert (answer.status_code, list(answer.json())) == (401, ["error"]), name
        assert "Bearer" in answer.headers["www-authenticate"]
    twice = [("Authorization", f"Bearer {token()}")] * 2
    assert status(guarded.http, twice) == 401


def test_a_token_works_once_even_in_a_race(guarded):
    once = bearer(token(exp=10**30))
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(lambda _: status(guarded.http, once), range(8))) == [200] + [401] * 7
    assert [status(guarded.http, bearer(token(tenant, jti="1"))) for tenant in ("a", "b", "a")] == [200, 200, 401]


def test_a_used_token_stays_used_after_a_restart(directory):
    server = Server(directory, jwt_secret=SECRET, jwt_issuer="us", jwt_audience="ours", pool_mb=0)
    once = bearer(token(iss="us", aud="ours"))
    with server:
        assert [status(server.http, each) for each in (bearer(token()), once)] == [401, 200]
    with server:
        assert "used before" in server.http.get("/v1/stats", headers=once).text


def test_a_token_names_its_tenant_user_and_scopes(guarded):
    assert recorded(guarded, guarded.http, headers=bearer(token("acme", sub="ann"))) == ("acme", "jwt:ann")
    tenants = {whoami(guarded.http, headers=bearer(token(name)))[0] for name in ("a.b", "a*b", "a_b", "a.b")}
    assert len(tenants) == 3
    scopes = {"worker": 403, "admin": 200, "worker user": 200, "read write": 200}
    assert {scope: status(guarded.http, bearer(token(scope=scope))) for scope in scopes} == scopes


def test_passwords_follow_their_file(guarded):
    long = "pä:ss" + "x" * 100
    guarded.add_user("team/ann", long)
    assert recorded(guarded, guarded.http, headers=basic("team/ann", long)) == ("team", "user:team/ann")
    others = guarded.passwords.read_text().replace("team/ann", "team/bob")
    guarded.passwords.write_text(others + htpasswd_line("team/ann", "new"))
    assert [status(guarded.http, basic("team/ann", each)) for each in (long, "new")] == [401, 200]


def test_a_certificate_names_its_tenant_by_common_or_alternative_name(guarded):
    by_common_name = guarded.client(guarded.authority.issue_cert("other.test", common_name="acme"))
    assert recorded(guarded, by_common_name) == ("acme", "cert:acme")
    assert recorded(guarded, guarded.client(guarded.authority.issue_cert("globex"))) == ("globex", "cert:globex")
    assert status(guarded.client(guarded.authority.issue_cert("127.0.0.1"))) == 401
    with pytest.raises(httpx.TransportError):
        status(guarded.client(trustme.CA().issue_cert("acme")))


def test_a_handshake_that_never_comes_is_cut_off(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port), timeout=20) as connection:
        assert connection.recv(1) == b""


def test_headers_that_name_the_caller_may_agree_but_not_contradict(guarded):
    claims = [({"X-Tenant-ID": "acme", "X-Remote-User": "ann"}, 200), ({"X-Tenant-ID": "globex"}, 403)]
    for headers, expected in [*claims, ({"X-Remote-User": "bob"}, 403)]:
        assert status(guarded.http, bearer(token(sub="ann", scope="admin")) | headers) == expected
    assert status(guarded.http, {"X-Tenant-ID": "acme"}) == 401


def test_a_server_with_authentication_answers_to_any_host_name_but_no_foreign_origin(guarded):
    headers = ({"Host": "vulcan.test"}, {"Origin": "https://other.test"})
    assert [status(guarded.http, bearer(token()) | each) for each in headers] == [200, 403]


def test_no_credential_is_logged(guarded):
    sent = [guarded.new_key("quiet"), token(), token(exp=1)]
    assert [status(guarded.http, bearer(each)) for each in sent] == [200, 200, 401]
    assert not [each for each in (*sent, SECRET) if each[-30:] in guarded.log_text()]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"htpasswd_file": "absent"}, "cannot read VULCAN_HTPASSWD_FILE"),
        ({"tls_cert": "absent"}, "VULCAN_TLS_CERT"),
        ({"auth": "off", "jwt_secret": SECRET}, "contradicts"),
    ],
)
def test_a_server_whose_authentication_cannot_work_does_not_start(directory, settings, cause):
    refused = Server(directory, **settings).command("serve", "--role", "api")
    assert (refused.returncode, cause in refused.stderr, "Traceback" in refused.stderr) == (1, True, False)
