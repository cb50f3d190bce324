import re
from pathlib import Path

import pytest

from vulcan.api.http import listen
from vulcan.api.http.middleware import OriginGuard
from vulcan.server import storage
from vulcan.server.settings import BadSetting, Settings


def test_the_defaults_are_the_specified_ones():
    settings = Settings.load({})
    assert (settings.address(), settings.db_path, settings.log_level) == (("", 8080), "vulcan.db", "info")
    assert settings.data_path.name == "vulcan.db.d"
    assert (settings.header_timeout_s, settings.write_timeout_s, settings.max_request_bytes) == (10, 30, 16 << 20)
    limits = settings.default_limits()
    assert (limits.timeout_s, limits.mem_mb, limits.cpus, limits.processes) == (30, 256, 1, 128)


def test_values_are_read_as_people_write_them():
    settings = Settings.load({"VULCAN_LOG_LEVEL": " WARNING", "VULCAN_ALLOW_ANONYMOUS": "Yes", "VULCAN_DISK_MB": ""})
    assert (settings.log_level, settings.allow_anonymous, settings.disk_mb) == ("warn", True, 128)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("LOG_LEVEL", "loud"),
        ("DISK_MB", "-1"),
        ("LEASE_S", "soon"),
        ("DEFAULT_MEM_MB", "99999"),
        ("BACKENDS", "docker"),
        ("REGISTRIES", "*"),
        ("AUTH", "yes"),
        ("TLS_CLIENT_CA", "ca.pem"),
        ("JWT_AUDIENCE", "traforato-internal"),
        ("NATS_USER", "alone"),
        ("NATS_URL", "http://n1"),
        ("NATS_URL", "nats://n1:99999"),
        ("NATS_URL", "nats://n1,"),
        ("DATABASE_URL", "vulcan.db"),
        ("DATABASE_URL", "postgresql://a,,b/vulcan"),
    ],
)
def test_a_bad_value_names_its_variable(name, value):
    with pytest.raises(BadSetting, match=f"VULCAN_{name}"):
        Settings.load({f"VULCAN_{name}": value})


@pytest.mark.parametrize(
    "password", ["top/secret", "top#secret", "top?secret", "12/secret", "top[secret", "a@b/secret"]
)
@pytest.mark.parametrize(
    ("variable", "url", "remedy"),
    [
        ("VULCAN_NATS_URL", "nats://vulcan:{}@n1:4222", "VULCAN_NATS_PASSWORD"),
        ("VULCAN_DATABASE_URL", "postgresql://vulcan:{}@db/vulcan", "PGPASSWORD"),
    ],
)
def test_a_password_that_cuts_its_url_is_refused_with_the_remedy_and_is_not_shown(variable, url, remedy, password):
    with pytest.raises(BadSetting, match=f"{variable} is not usable.*{remedy}") as refused:
        Settings.load({variable: url.format(password)})
    assert not re.search("top|secret", str(refused.value))


@pytest.mark.parametrize(
    ("name", "url"),
    [
        ("nats_url", "n1"),
        ("nats_url", "n1:4222, tls://[::1]:4222"),
        ("nats_url", "nats://vulcan:p@ss: %w$rd@n1"),
        ("nats_url", "wss://token@n1/nats"),
        ("database_url", "postgres://"),
        ("database_url", "postgresql:///vulcan?host=/run/postgresql&user=me@example.test"),
        ("database_url", "postgresql://vulcan:a%2Fb,c:d@db1:5432,db2/views@home?sslmode=require"),
        ("database_url", "postgresql://%2Frun%2Fpostgresql/vulcan"),
    ],
)
def test_every_form_of_url_that_the_clients_understand_is_taken(name, url):
    assert getattr(Settings.load({f"VULCAN_{name.upper()}": url}), name) == url


def test_a_credential_in_the_nats_url_comes_before_the_separate_one():
    separate = {"VULCAN_NATS_USER": "vulcan", "VULCAN_NATS_PASSWORD": " a/b "}
    plain = storage.external(Settings.load(separate | {"VULCAN_NATS_URL": "nats://n1"}))
    with_token = storage.external(Settings.load(separate | {"VULCAN_NATS_URL": "nats://token@n1"}))
    assert (plain.login(), with_token.login()) == (("vulcan", " a/b "), (None, None))


def test_the_manual_lists_exactly_the_settings():
    manual = (Path(__file__).parents[3] / "docs/configuration.md").read_text()
    listed = set(re.findall(r"^\| `VULCAN_(\w+)`", manual, re.MULTILINE))
    assert listed - {"URL", "API_KEY", "TENANT", "CA"} == {name.upper() for name in Settings.__struct_fields__}


def test_without_a_host_only_loopback_is_bound():
    assert listen.hosts(Settings(), anywhere=False) == ["127.0.0.1", "::1"]
    assert listen.hosts(Settings(), anywhere=True) == ["0.0.0.0", "::"]


@pytest.mark.parametrize("address", ["0.0.0.0:8080", "[::]:80", "example.test:1"])
def test_another_address_needs_the_operators_consent(address):
    with pytest.raises(BadSetting, match="VULCAN_ALLOW_ANONYMOUS"):
        listen.hosts(Settings(listen_addr=address), anywhere=False)


@pytest.mark.parametrize(
    ("host", "origin", "allowed"),
    [
        ("localhost:8080", "", True),
        ("[::1]:8080", "http://[::1]:8080", True),
        ("127.0.0.1", "https://app.test", True),
        ("localhost:8080", "http://localhost:3000", False),
        ("localhost:8080", "null", False),
        ("127.0.0.1.evil.test", "", False),
        ("localhost:80@evil.test", "", False),
        ("evil.test", "http://evil.test", False),
    ],
)
def test_foreign_hosts_and_origins_are_refused(host, origin, allowed):
    guard = OriginGuard(None, ["https://app.test"], loopback_only=True)
    is_refused = bool(guard.refusal(host, origin))
    assert is_refused != allowed
