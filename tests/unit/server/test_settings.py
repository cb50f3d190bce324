import re
from pathlib import Path

import pytest

from vulcan.api.http import listen
from vulcan.api.http.middleware import OriginGuard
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
    ],
)
def test_a_bad_value_names_its_variable(name, value):
    with pytest.raises(BadSetting, match=f"VULCAN_{name}"):
        Settings.load({f"VULCAN_{name}": value})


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
