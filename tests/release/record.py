"""Records a release: the data that it stores, the answers that it gives, and its public surface.

Install the release with its `mcp` extra in a virtual environment of its own, and then run this as root, which it
needs to give the release a neutral host name:

    python -m tests.release.record NAME VENV/bin/vulcan
"""

import argparse
import json
import os
import shlex
import shutil
import socket
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

from tests.release import surface
from tests.release.history import History
from tests.release.recordings import (
    BACKUP,
    DATA_DIRECTORY,
    NOTES,
    POSTGRES_DUMP,
    SQLITE_DATABASE,
    Recording,
    postgres_tool,
)
from tests.support.postgres import Postgres
from tests.support.server import Server

_HOST_NAME = "recorder"
# Each start writes it again, and it holds the directory's path.
_NATS_CONFIGURATION = "nats.conf"


def record(recording, vulcan):
    with tempfile.TemporaryDirectory(prefix="vt-") as name:
        scratch = Path(name)
        scratch.chmod(0o755)
        python = vulcan.with_name("python")
        with mock.patch("tests.support.server.VULCAN", _on_neutral_host(vulcan, scratch)):
            kept = _store_data(python, scratch)
            described = surface.describe(vulcan, _folder(scratch, "surface"))
        private = [f'"{socket.gethostname()}"', scratch, vulcan.parents[1], sys.prefix, Path.home(), Path.cwd()]
        _refuse_traces([json.dumps(described).encode(), *_contents(kept)], private)
        recording.pack(kept)
        recording.write_surface(described)


def _folder(parent, name):
    (parent / name).mkdir()
    return parent / name


def _on_neutral_host(vulcan, scratch):
    """Returns a command that runs `vulcan` under another host name, since a node's id holds it."""
    inner = shlex.quote(f'hostname {_HOST_NAME} && exec "$0" "$@"')
    script = scratch / "vulcan"
    script.write_text(f'#!/bin/sh\nexec unshare --uts sh -c {inner} {shlex.quote(str(vulcan))} "$@"\n')
    script.chmod(0o755)
    return str(script)


def _store_data(python, scratch):
    """Returns a folder with all that is kept. One log feeds both databases, each through a projector of its own."""
    kept = _folder(scratch, "kept")
    with Postgres(scratch / "postgres") as postgres:
        database_url = postgres.new_database()
        with Server(_folder(scratch, "server")) as server:
            shared = {"nats_url": (server.data / "nats-url").read_text().strip(), "database_url": database_url}
            with Server(_folder(scratch, "projector"), roles=["projector"], **shared) as projector:
                notes = History(server, python).make()
                server.operate("backup", kept / BACKUP)
                server.operate("audit", "verify")
                projector.operate("audit", "verify")
        dump = [postgres_tool("pg_dump"), "--no-owner", "--file", kept / POSTGRES_DUMP, database_url]
        subprocess.run(dump, check=True)
    shutil.copytree(server.data, kept / DATA_DIRECTORY, ignore=shutil.ignore_patterns(_NATS_CONFIGURATION))
    for path in server.directory.glob(f"{SQLITE_DATABASE}*"):
        if path.is_file():
            shutil.copy(path, kept)
    (kept / NOTES).write_text(json.dumps(notes, indent=1))
    return kept


def _contents(kept):
    with zipfile.ZipFile(kept / BACKUP) as backup:
        inside_backup = [backup.read(name) for name in backup.namelist()]
    return inside_backup + [path.read_bytes() for path in kept.rglob("*") if path.is_file()]


def _refuse_traces(contents, private):
    """A recording is published, so it must say nothing of the machine that made it."""
    for trace in map(os.fsencode, private):
        if any(trace in content for content in contents):
            sys.exit(f"Nothing was recorded, because the data holds {os.fsdecode(trace)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("name", help="the release's version or commit")
    parser.add_argument("vulcan", type=Path, help="the release's `vulcan` command")
    arguments = parser.parse_args()
    record(Recording(arguments.name), arguments.vulcan.absolute())
