"""Skipping, with the reason, what needs a system package that is not installed."""

import asyncio
import functools
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from vulcan.executor.backends.microvm import parts
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings

_PROGRAMS = {
    "gvisor": ["runsc"],
    "oci": ["runsc", "skopeo", "umoci", "busybox"],
    "registry": ["docker-registry"],
    "elixir": ["elixir"],
    "browser": ["chromium"],
    "ssh": ["/usr/sbin/sshd"],
}


def lacking(feature):
    """Why this feature cannot be tested here, or ""."""
    if feature == "microvm":
        return _lacking_for_microvm()
    absent = [name for name in _PROGRAMS.get(feature, ()) if not shutil.which(name)]
    return f"{feature} needs {', '.join(absent)}; .ci/run lists the packages" if absent else ""


def require(*features):
    for feature in features:
        if reason := lacking(feature):
            pytest.skip(reason)


@functools.cache
def _lacking_for_microvm():
    # In a thread, because the tests' own loop may be running.
    with ThreadPoolExecutor() as pool:
        error = pool.submit(asyncio.run, parts.find(Settings())).exception()
    assert error is None or isinstance(error, Missing), error
    return str(error or "")
