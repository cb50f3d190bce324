import fcntl
import os
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import hypothesis
import pytest

pytest.register_assert_rewrite("tests.support")

from tests.support import system  # noqa: E402
from tests.support.credentials import Guarded  # noqa: E402
from tests.support.postgres import Postgres  # noqa: E402
from tests.support.server import Server  # noqa: E402

# A worker that is free takes the next group, so the long ones come first.
_GROUPS = ("conformance", "e2e", "openapi", "faults", "others")
_WITH_OWN_SERVERS = (
    "test_history",
    "test_deployment",
    "test_remote_worker",
    "test_registry",
    "test_broker",
    "test_relay",
)
# It names the directory in which the test workers share what is slow to make.
_SHARED_VARIABLE = "TESTS_SHARED_DIRECTORY"
hypothesis.settings.register_profile("seeded", derandomize=True, database=None, deadline=None)
hypothesis.settings.load_profile("seeded")


def pytest_configure(config):
    is_worker = hasattr(config, "workerinput")
    if not is_worker:
        shared = os.environ[_SHARED_VARIABLE] = tempfile.mkdtemp(prefix="vt-")
        config.add_cleanup(lambda: shutil.rmtree(shared))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


def _group(path):
    if path.stem == "test_openapi":
        return "openapi"
    suite = path.relative_to(Path(__file__).parent).parts[0]
    if suite in _GROUPS and path.stem not in _WITH_OWN_SERVERS:
        return suite
    return "others"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keeps each group on one worker, since its tests share servers that are slow to prepare."""
    items.sort(key=lambda item: _GROUPS.index(_group(item.path)))
    for item in items:
        item.add_marker(pytest.mark.xdist_group(_group(item.path)))


@contextmanager
def _scratch():
    """Unlike pytest's own, gone afterwards, and short enough for a socket's path."""
    directory = Path(tempfile.mkdtemp(prefix="vt-"))
    try:
        yield directory
    finally:
        shutil.rmtree(directory)


@pytest.fixture(scope="session")
def scratch():
    return _scratch


@pytest.fixture
def directory():
    with _scratch() as path:
        yield path


def _cache_after_setup(subject, **settings):
    """Return a cache directory after `vulcan setup SUBJECT`. The first worker to ask makes it, and tests copy it."""
    directory = Path(os.environ[_SHARED_VARIABLE], subject)
    (directory / "cache").mkdir(parents=True, exist_ok=True)
    with (directory / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (directory / "done").exists() and not system.lacking(subject):
            assert f"{subject} is ready" in Server(directory, **settings).operate("setup", subject)
            (directory / "done").touch()
    return directory / "cache"


@pytest.fixture(scope="session")
def prepared_cache():
    """A cache directory after `vulcan setup microvm`, where that can be done."""
    return _cache_after_setup("microvm", disk_mb=32, max_processes=48)


@pytest.fixture(scope="session")
def go_cache():
    """A cache directory after `vulcan setup go`."""
    return _cache_after_setup("go")


@pytest.fixture(scope="session")
def postgres():
    with _scratch() as path, Postgres(path) as server:
        yield server


@pytest.fixture(scope="session")
def server():
    """Shared by the tests that need nothing special. It must never log an error."""
    with _scratch() as path, Server(path, sse_heartbeat_s=0.3, max_live_sandboxes=4) as running:
        yield running
        assert [entry for entry in running.log() if entry["level"] == "ERROR"] == []


@pytest.fixture(scope="session")
def guarded():
    """Shared too: behind TLS, with every kind of credential."""
    settings = {"admins": "root", "failed_logins_per_minute": 100_000, "sse_heartbeat_s": 0.2, "header_timeout_s": 2}
    settings["max_live_sandboxes"] = 8
    with _scratch() as path, Guarded(path, log_level="debug", **settings) as running:
        yield running
        assert [entry for entry in running.log() if entry["level"] == "ERROR"] == []
