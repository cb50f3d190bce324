"""Saves a workflow's files for the option --out, without losing what the user has changed.

A workflow's files are saved again at each `resume` and `status`, often into the folder that the user works in. So a
digest of each saved file is noted in the cache directory, and a file is overwritten only while it still has that
digest. Without the notes nothing is lost either: a file that differs is then moved aside.
"""

import hashlib
import itertools
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click
import msgspec

from vulcan.cli import saving
from vulcan.text.escaping import printable

if TYPE_CHECKING:
    from vulcan import Client, Workflow


def save_files(client: "Client", workflow: "Workflow", out: Path) -> None:
    """Save each of a workflow's files below a directory, and say on stderr where the user's own was in the way."""
    notes = _notes_path(out)
    saved_digests = _read_notes(notes)
    inputs = set(workflow.inputs)
    try:
        for name in workflow.files:
            content = client.workflows.file(workflow.id, name)
            digest = hashlib.sha256(content).hexdigest()
            path = saving.path_below(out, name)
            present = _digest_of_file(path)
            if present not in (None, digest, saved_digests.get(name)):
                if name in inputs or digest == saved_digests.get(name):
                    _tell(f"Kept your {path}, which differs from the workflow's copy.")
                    continue
                _tell(f"Moved your {path} to {_move_aside(path)}, to save the workflow's.")
                present = None
            if present != digest:
                saving.save(out, name, content)
            # An input that was there already is the user's own file, which a later workflow must not overwrite.
            if name not in inputs or present != digest:
                saved_digests[name] = digest
    finally:
        _write_notes(notes, saved_digests)


def _tell(message: str) -> None:
    click.echo(printable(message), err=True)


def _digest_of_file(path: Path) -> str | None:
    if not path.is_file():
        return None
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _move_aside(path: Path) -> Path:
    """Give a file the first free name of the form NAME.~1~, as `cp --backup=numbered` does, and return that."""
    backups = (path.with_name(f"{path.name}.~{number}~") for number in itertools.count(1))
    return path.rename(next(each for each in backups if not os.path.lexists(each)))


def _notes_path(out: Path) -> Path:
    from vulcan.server.settings import Settings

    cache = Settings(cache_dir=os.environ.get("VULCAN_CACHE_DIR", "").strip()).cache_path
    return cache / "saved" / f"{hashlib.sha256(os.fsencode(out.resolve())).hexdigest()}.json"


def _read_notes(path: Path) -> dict[str, str]:
    try:
        return msgspec.json.decode(path.read_bytes(), type=dict[str, str])
    except (OSError, ValueError):
        return {}


def _write_notes(path: Path, digests: dict[str, str]) -> None:
    # A cache that cannot be written only costs a backup the next time.
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(msgspec.json.encode(digests))
