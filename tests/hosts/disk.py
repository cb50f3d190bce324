"""Builds the disk of a Debian guest that has systemd, cgroup v2, AppArmor, Docker and all that Vulcan's backends need.

It is built as root with mmdebstrap, and is cached until this file or the lock file changes. Vulcan's dependencies are
installed here, at native speed. Vulcan itself is installed after each boot.
"""

import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

PROJECT = Path(__file__).parents[2]
LOCK = PROJECT / "locks/run.txt"
CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "vulcan-hosts")
USER = "user"
VENV = "/opt/vulcan"
# The guest has the packages of the lock file here, so that it can build Vulcan's image with no network.
WHEELS = "/opt/wheels"

_PACKAGES = """
    systemd-sysv udev dbus dbus-user-session libpam-systemd openssh-server iproute2 procps curl
    linux-image-cloud-amd64 apparmor apparmor-profiles
    python3-venv nodejs bubblewrap runsc skopeo umoci qemu-system-x86 busybox-static erofs-utils
    docker.io docker-cli docker-compose docker-buildx iptables
""".split()  # noqa: SIM905
# Under emulation these would take the processor from the tests. A test that needs one starts it.
_NOT_AT_BOOT = ("docker.service", "docker.socket", "containerd.service", "apt-daily.timer", "apt-daily-upgrade.timer")
_FILES = {
    "etc/hostname": "guest\n",
    "etc/hosts": "127.0.0.1 localhost guest\n",
    "etc/fstab": "/dev/vda / ext4 defaults 0 0\n",
    "etc/systemd/network/ethernet.network": "[Match]\nName=en*\n[Network]\nDHCP=ipv4\n",
}
_DISK_SIZE = "16G"


def ensure(suite):
    """Return the directory of a suite's `disk`, `kernel`, `initrd` and SSH `key`, after building them if need be."""
    recipe = hashlib.sha256(Path(__file__).read_bytes() + LOCK.read_bytes()).hexdigest()[:12]
    directory = CACHE / f"{suite}-{recipe}"
    if not (directory / "disk").exists():
        for stale in CACHE.glob(f"{suite}-*"):
            shutil.rmtree(stale)
        directory.mkdir(parents=True)
        _build(suite, directory)
    return directory


def bootstrap(suite, packages, root):
    """Make a Debian system with these packages in the directory `root`."""
    _run("mmdebstrap", "--quiet", "--variant=apt", f"--include={','.join(packages)}", suite, root)


def _build(suite, directory):
    root = directory / "root"
    bootstrap(suite, _PACKAGES, root)
    _configure(root, directory / "key")
    _install_dependencies(root)
    # These two are links to the newest kernel's files.
    shutil.copy(root / "vmlinuz", directory / "kernel")
    shutil.copy(root / "initrd.img", directory / "initrd")
    _run("mke2fs", "-q", "-t", "ext4", "-d", root, directory / "unfinished", _DISK_SIZE)
    shutil.rmtree(root)
    (directory / "unfinished").rename(directory / "disk")


def _configure(root, key):
    for path, text in _FILES.items():
        (root / path).write_text(text)
    _run("chroot", root, "useradd", "--create-home", "--shell=/bin/bash", USER)
    _run("chroot", root, "systemctl", "--quiet", "enable", "systemd-networkd")
    _run("chroot", root, "systemctl", "--quiet", "disable", *_NOT_AT_BOOT)
    _run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)
    for home in ("root", f"home/{USER}"):
        (root / home / ".ssh").mkdir(exist_ok=True)
        shutil.copy(f"{key}.pub", root / home / ".ssh/authorized_keys")


def _install_dependencies(root):
    ask_version = ["chroot", root, "/usr/bin/python3", "-c", "import sysconfig; print(sysconfig.get_python_version())"]
    version = subprocess.check_output(ask_version, text=True).strip()
    download = [sys.executable, "-m", "pip", "download", "-qq", "--no-deps", f"--python-version={version}"]
    _run(*download, f"--dest={root}{WHEELS}", "--requirement", LOCK)
    # One dependency comes only as source.
    _run(*download, f"--dest={root}{WHEELS}", "setuptools")
    shutil.copy(LOCK, f"{root}{WHEELS}")
    in_root = ["chroot", root, "env", "--ignore-environment", "PATH=/usr/bin"]
    _run(*in_root, "python3", "-m", "venv", VENV)
    offline = ["--no-index", f"--find-links={WHEELS}"]
    _run(*in_root, f"{VENV}/bin/pip", "install", "--quiet", *offline, "--requirement", f"{WHEELS}/{LOCK.name}")
    (root / "usr/local/bin/vulcan").symlink_to(f"{VENV}/bin/vulcan")


def _run(*argv):
    subprocess.run(argv, check=True)
