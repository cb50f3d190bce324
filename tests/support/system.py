"""Skipping, with the reason, what needs a system package that is not installed."""

import asyncio
import functools
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from vulcan.executor.backends.microvm import parts
from vulcan.server.binaries import Missing
from vulcan.server.settings import Settings

# .ci/fetch-runsc puts this here.
DEBIAN_13_RUNSC = str(Path(__file__).parents[2] / ".tools_cache/runsc-debian-13")
_PROGRAMS = {
    "debian13": [DEBIAN_13_RUNSC],
    "gvisor": ["runsc"],
    "oci": ["runsc", "skopeo", "umoci", "busybox"],
    "registry": ["docker-registry"],
    "compiler": ["/usr/bin/cc"],
    "c": ["/usr/bin/gcc"],
    "cpp": ["/usr/bin/g++"],
    "rust": ["rustc", "/usr/bin/cc"],
    "java": ["/usr/bin/javac"],
    "fonts": ["/usr/bin/fc-match"],
    "elixir": ["elixir"],
    "browser": ["chromium"],
    "ssh": ["/usr/sbin/sshd"],
}


def lacking(feature):
    """Why this feature cannot be tested here, or ""."""
    if feature == "microvm":
        return _lacking_for_microvm()
    absent = [name for name in _PROGRAMS.get(feature, ()) if not shutil.which(name)]
    return f"{feature} needs {', '.join(absent)}; .ci/run installs what is needed" if absent else ""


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
