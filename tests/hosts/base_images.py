"""Stand-ins for the three images that Compose would pull, made from Debian's and PyPI's packages.

The guest has no network. So each is built here, at native speed, as an archive that is cached until this file
changes. A stand-in has only what the Dockerfile and compose.yaml use of the real image.
"""

import hashlib
import shlex
import shutil
import subprocess
from pathlib import Path

from tests.hosts import disk
from tests.support.nats import NATS_SERVER

_SUITE = "trixie"
_POSTGRES_BIN = "/usr/lib/postgresql/17/bin"
_PATH = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
# Every byte is slow to import under emulation. The last three are Postgres's optional compiler.
_UNUSED = ("./usr/share/doc", "./usr/share/locale", "./usr/share/man", "libLLVM*", "libz3*", "llvmjit*")
# Like the real image's, this makes the user and the database at the first start, and asks for the password over TCP.
_START_POSTGRES = """#!/bin/bash
set -e
as_postgres=(setpriv --reuid=postgres --regid=postgres --clear-groups)
install --directory --owner=postgres /var/run/postgresql
if [ ! -e "$PGDATA/PG_VERSION" ]; then
    chown postgres "$PGDATA"
    printf '%s\\n' "$POSTGRES_PASSWORD" >/tmp/password
    "${as_postgres[@]}" initdb --no-sync --encoding=UTF8 --username="$POSTGRES_USER" --pwfile=/tmp/password
    echo "host all all all scram-sha-256" >>"$PGDATA/pg_hba.conf"
    echo "CREATE DATABASE $POSTGRES_DB" | "${as_postgres[@]}" postgres --single -F postgres
fi
exec "${as_postgres[@]}" postgres -h '*'
"""


def load(guest):
    """Give the guest's Docker the three images, under the names of the real ones."""
    # The guest's own copy of the lock file's packages takes the place of the package index.
    add_packages = f"tar --append --file=/var/tmp/image.tar --directory=/ {disk.WHEELS.lstrip('/')}"
    _import(guest, "python:3.13-slim-bookworm", _python, [f"ENV PATH={_PATH}"], before=add_packages)
    _import(guest, "nats:2.12-alpine", _nats, [f"ENV PATH={_PATH}"])
    settings = [f"ENV PATH={_POSTGRES_BIN}:{_PATH} PGDATA=/var/lib/postgresql/data", "STOPSIGNAL SIGINT"]
    _import(guest, "postgres:17-alpine", _postgres, [*settings, 'CMD ["start-postgres"]'])


def _import(guest, name, build, instructions, before="true"):
    changes = shlex.join(f"--change={instruction}" for instruction in instructions)
    guest.write("/var/tmp/image.tar", _archive(build).read_bytes())
    guest.run(f"{before}; docker import {changes} /var/tmp/image.tar {name}; rm /var/tmp/image.tar")


def _archive(build):
    """Return the archive of the directory that `build` fills."""
    name = build.__name__.lstrip("_")
    recipe = hashlib.sha256(Path(__file__).read_bytes()).hexdigest()[:12]
    directory = disk.CACHE / f"image-{name}-{recipe}"
    if not (directory / "image.tar").exists():
        for stale in disk.CACHE.glob(f"image-{name}-*"):
            shutil.rmtree(stale)
        root = directory / "root"
        root.mkdir(parents=True)
        build(root)
        unused = [f"--exclude={pattern}" for pattern in _UNUSED]
        _run("tar", "--create", "--numeric-owner", *unused, f"--file={directory}/unfinished", "-C", root, ".")
        shutil.rmtree(root)
        (directory / "unfinished").rename(directory / "image.tar")
    return directory / "image.tar"


def _python(root):
    """Make a system in which, as in the real image, pip installs into /usr/local beside the only Python."""
    disk.bootstrap(_SUITE, ["python3", "python3-pip-whl", "passwd"], root)
    (root / "usr/lib/python3.13/EXTERNALLY-MANAGED").unlink()
    (root / "etc/pip.conf").write_text(f"[global]\nno-index = true\nfind-links = {disk.WHEELS}\n")
    [wheel] = (f"/{path.relative_to(root)}" for path in root.glob("usr/share/python-wheels/pip-*.whl"))
    _run("chroot", root, "env", "-i", "/usr/bin/python3", f"{wheel}/pip", "install", "-qqq", wheel)


def _nats(root):
    """Make a system that, like the real image, has only BusyBox beside the server."""
    _run("mmdebstrap", "--quiet", "--variant=extract", "--include=busybox-static", _SUITE, root)
    _run("chroot", root, "/usr/bin/busybox", "--install", "-s", "/usr/bin")
    shutil.copy(NATS_SERVER, root / "usr/bin")


def _postgres(root):
    disk.bootstrap(_SUITE, ["postgresql-17"], root)
    script = root / "usr/local/bin/start-postgres"
    script.write_text(_START_POSTGRES)
    script.chmod(0o755)


def _run(*argv):
    subprocess.run(argv, check=True)
