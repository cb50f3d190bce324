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
from tests.support.workflows import TORC, Torc


def submit(client, **options):
    """Submit a workload, and return it as the API shows it."""
    made = client.post("/v1/workloads", json={"runtime": "bash"}, **options)
    assert made.status_code == 201, made.text
    return made.json()


def recorded(server, client, **options):
    """Return the tenant and the actor that a request is recorded with."""
    workload = submit(client, **options)
    owner = server.client(headers=bearer(token(workload["tenant"])))
    [event] = owner.get(f"/v1/workloads/{workload['id']}/events").json()["events"]
    return workload["tenant"], event["actor"]


def status(client, headers=None):
    """Return the status of a request that needs a user's credential."""
    return client.get("/v1/stats", headers=headers).status_code


def check_that_authentication_is_off(server):
    warnings = [entry for entry in server.log() if entry["level"] == "WARN" and "auth_mode" in entry]
    assert [entry["auth_mode"] for entry in warnings] == ["dev"]
    assert status(server.http) == 200
    assert server.metrics()["vulcan_service_auth_mode", "dev"] == 1


def check_that_only_the_key_is_let_in(server, key):
    assert status(server.http) == 401
    assert status(server.http, bearer(key)) == 200
    assert [name for name in server.metrics() if "auth_mode" in name[0]] == [("vulcan_service_auth_mode", "prod")]
    (server.directory / "hello.py").write_text("print('hi')")
    assert server.operate("run", "hello.py", VULCAN_URL=server.url, VULCAN_API_KEY=key) == "hi\n"


def check_that_revoking_ends_streams_and_requests(server, key, key_id):
    with server.stream("/v1/events?from=0", headers=bearer(key)) as events:
        server.operate("keys", "revoke", key_id)
        refused = server.http.get("/v1/stats", headers=bearer(key))
        assert {json.loads(event.data)["kind"] for event in events} == {"workload"}
    assert (refused.status_code, refused.json()) == (401, {"error": "the API key is revoked"})


def test_the_first_key_turns_authentication_on_and_revoking_it_does_not_turn_it_off(directory):
    with Server(directory, sse_heartbeat_s=0.1) as server:
        check_that_authentication_is_off(server)
        key = server.new_key("acme", "--name", "ci")
        check_that_only_the_key_is_let_in(server, key)
        [listed] = json.loads(server.operate("keys", "list", "--json"))
        assert [listed[name] for name in ("tenant", "scopes", "status", "name")] == ["acme", ["user"], "active", "ci"]
        check_that_revoking_ends_streams_and_requests(server, key, listed["id"])
    assert "revoked" in server.operate("keys", "list")
    with server:
        assert status(server.http) == 401
        assert server.operate("audit", "verify").startswith("no problems")
    stored = server.stored_bytes()
    secret_part = key[-48:]
    assert secret_part.encode() not in stored
    assert listed["id"].encode() in stored


def test_a_key_expires_and_its_successor_has_the_same_data(guarded):
    old = guarded.new_key("rotating", "--expires", "3s")
    workload = submit(guarded.http, headers=bearer(old))
    new = guarded.new_key("rotating")
    until(lambda: "expired" in guarded.http.get("/v1/stats", headers=bearer(old)).text)
    [event] = guarded.get(f"/v1/workloads/{workload['id']}/events", headers=bearer(new))["events"]
    old_id = old.split("_")[2]
    assert event["actor"] == f"key:{old_id}"


def test_a_key_that_is_changed_in_any_way_is_refused(guarded):
    key = guarded.new_key("altered")
    other_digit = "1" if key.endswith("0") else "0"
    changed = [key[:-1] + other_digit, key.replace("altered", "acme"), key[:-1], key + "0"]
    assert {status(guarded.http, bearer(each)) for each in changed} == {401}


def bad_credentials():
    """Return Authorization headers that must be refused, by what is wrong with them."""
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
    for header in [*raw, *(each["Authorization"] for each in others)]:
        headers[repr(header)] = header
    return headers


def test_a_missing_or_bad_credential_is_a_401_in_the_envelope(guarded):
    guarded.add_user("known", "right")
    for name, header in (bad_credentials() | {"missing": None}).items():
        answer = guarded.http.get("/v1/stats", headers={"Authorization": header} if header else {})
        assert (answer.status_code, list(answer.json())) == (401, ["error"]), name
        assert "Bearer" in answer.headers["www-authenticate"]


def test_a_repeated_authorization_header_is_refused(guarded):
    twice = [("Authorization", f"Bearer {token()}")] * 2
    assert status(guarded.http, twice) == 401


def test_a_token_works_once_even_in_a_race(guarded):
    once = bearer(token(exp=10**30))
    with ThreadPoolExecutor(8) as pool:
        assert sorted(pool.map(lambda _: status(guarded.http, once), range(8))) == [200] + [401] * 7


def test_two_tenants_may_each_use_the_same_jti_once(guarded):
    assert [status(guarded.http, bearer(token(tenant, jti="1"))) for tenant in ("a", "b", "a")] == [200, 200, 401]


def test_a_used_token_stays_used_after_a_restart(directory):
    server = Server(directory, jwt_secret=SECRET, jwt_issuer="us", jwt_audience="ours", pool_mb=0)
    once = bearer(token(iss="us", aud="ours"))
    with server:
        assert [status(server.http, each) for each in (bearer(token()), once)] == [401, 200]
    with server:
        assert "used before" in server.http.get("/v1/stats", headers=once).text


def test_a_token_names_its_tenant_and_user(guarded):
    assert recorded(guarded, guarded.http, headers=bearer(token("acme", sub="ann"))) == ("acme", "jwt:ann")


def test_client_ids_that_look_alike_get_tenants_of_their_own(guarded):
    tenants = {submit(guarded.http, headers=bearer(token(name)))["tenant"] for name in ("a.b", "a*b", "a_b", "a.b")}
    assert len(tenants) == 3


def test_a_tokens_scopes_decide_what_it_may_do(guarded):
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


def test_a_certificate_without_a_name_or_from_another_authority_is_refused(guarded):
    assert status(guarded.client(guarded.authority.issue_cert("127.0.0.1"))) == 401
    with pytest.raises(httpx.TransportError):
        status(guarded.client(trustme.CA().issue_cert("acme")))


def test_a_handshake_that_never_comes_is_cut_off(guarded):
    with socket.create_connection(("127.0.0.1", guarded.port), timeout=20) as connection:
        assert connection.recv(1) == b""


@pytest.mark.parametrize(
    ("headers", "expected"),
    [
        ({"X-Tenant-ID": "acme", "X-Remote-User": "ann"}, 200),
        ({"X-Tenant-ID": "globex"}, 403),
        ({"X-Remote-User": "bob"}, 403),
    ],
)
def test_headers_that_name_the_caller_may_agree_but_not_contradict(guarded, headers, expected):
    assert status(guarded.http, bearer(token(sub="ann", scope="admin")) | headers) == expected


def test_a_header_that_names_the_tenant_is_no_credential(guarded):
    assert status(guarded.http, {"X-Tenant-ID": "acme"}) == 401


def test_a_server_with_authentication_answers_to_any_host_name_but_no_foreign_origin(guarded):
    assert status(guarded.http, bearer(token()) | {"Host": "vulcan.test"}) == 200
    assert status(guarded.http, bearer(token()) | {"Origin": "https://other.test"}) == 403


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
        ({"htpasswd_tenant": "a lab"}, "VULCAN_HTPASSWD_TENANT is not usable"),
    ],
)
def test_a_server_whose_authentication_cannot_work_does_not_start(directory, settings, cause):
    refused = Server(directory, **settings).command("serve", "--role", "api")
    assert refused.returncode == 1
    assert cause in refused.stderr
    assert "Traceback" not in refused.stderr


@pytest.mark.parametrize(
    ("flags", "settings", "cause"),
    [
        (["--no-auth", "--htpasswd-file", "users"], {}, "--no-auth contradicts --htpasswd-file"),
        (["--no-auth"], {"jwt_secret": SECRET}, "(--no-auth) contradicts"),
        (["--htpasswd-file", ""], {}, "needs the path of a file"),
    ],
)
def test_flags_that_leave_authentication_in_doubt_are_refused(directory, flags, settings, cause):
    refused = Server(directory, **settings).command("serve", "--role", "api", *flags)
    assert refused.returncode != 0
    assert cause in refused.stderr


def test_plain_names_of_a_password_file_can_share_a_tenant_and_a_group(directory):
    names = ("ann", "bob", "acme/eve")
    (directory / "users").write_text("".join(htpasswd_line(name, "pw") for name in names))
    flags = ["--htpasswd-file", "users", "--enforce-access-control"]
    settings = {"htpasswd_tenant": "lab", "admins": "ann"}
    with Server(directory, roles=["api", "projector"], flags=flags, **settings) as server:
        ann, bob, eve = (server.client(headers=basic(name, "pw")) for name in names)
        flow = Torc(ann)
        assert [each.get(TORC + flow.path).status_code for each in (server.http, bob, eve)] == [401, 403, 403]
        group = flow.call("POST", "/access_groups", name="team")["id"]
        flow.call("POST", f"/access_groups/{group}/members", user_name="bob", group_id=group)
        flow.call("POST", f"{flow.path}/access_groups/{group}")
        assert [each.get(TORC + flow.path).status_code for each in (bob, eve)] == [200, 403]
