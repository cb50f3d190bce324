"""Vulcan on other hosts than this one. `make hosts` runs these tests, which take too long for `make test`."""

import os
import shutil

import pytest

from tests.hosts.guest import booted

_TOOLS = {"mmdebstrap": "mmdebstrap", "mke2fs": "e2fsprogs", "qemu-system-x86_64": "qemu-system-x86", "ssh": "ssh"}


@pytest.fixture(scope="session")
def suite():
    return os.environ.get("DEBIAN_SUITE", "trixie")


@pytest.fixture(scope="session")
def guest(suite, scratch):
    """Yield a running Debian guest in which this checkout's wheel is installed."""
    absent = [package for tool, package in _TOOLS.items() if not shutil.which(tool)]
    if absent or os.getuid() != 0:
        pytest.skip(f"building the guest needs root, and the packages {', '.join(_TOOLS.values())}")
    with scratch() as directory, booted(suite, directory) as running:
        running.install_vulcan(directory)
        yield running
