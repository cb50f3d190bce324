"""Vulcan on other hosts than this one. `make hosts` runs these tests, which take too long for `make test`."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.hosts.disk import PROJECT
from tests.hosts.guest import booted

_TOOLS = {
    "mmdebstrap": "mmdebstrap",
    "mke2fs": "e2fsprogs",
    "qemu-system-x86_64": "qemu-system-x86",
    "ssh": "openssh-client",
}


@pytest.fixture(scope="session")
def suite():
    """Return the name of the guest's Debian release, or skip if this host cannot build one."""
    if os.getuid() != 0 or not all(map(shutil.which, _TOOLS)):
        pytest.skip(f"building the guest needs root, and the packages {', '.join(_TOOLS.values())}")
    return "trixie"


@pytest.fixture(scope="session")
def wheel(scratch):
    """Yield the path of this checkout's wheel."""
    with scratch() as directory:
        build = [sys.executable, "-m", "hatchling", "build", "--target=wheel", f"--directory={directory}"]
        subprocess.run(build, cwd=PROJECT, check=True, capture_output=True)
        [built] = directory.glob("*.whl")
        yield built


@pytest.fixture(scope="session")
def guest(suite, wheel, scratch):
    """Yield a running Debian guest in which this checkout's wheel is installed."""
    with scratch() as directory, booted(suite, directory) as running:
        running.install(wheel)
        yield running
