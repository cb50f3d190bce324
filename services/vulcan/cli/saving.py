"""Saves the files that a program has made, for the option --out."""

import os
from pathlib import Path, PurePosixPath


def save(directory: Path, name: str, content: bytes) -> None:
    """Write a file below a directory."""
    path = path_below(directory, name)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def path_below(directory: Path, name: str) -> Path:
    """Return where a file is to be saved. A program chose the name, so neither it nor a link may lead outside."""
    from vulcan import VulcanError

    parts = [part for part in PurePosixPath(name).parts if part.strip("/") not in ("", "..")]
    if not parts or "\0" in name:
        raise VulcanError(f"cannot save {name!r}: that is not the name of a file")
    path = directory.joinpath(*parts)
    if not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(directory)):
        raise VulcanError(f"cannot save {name!r}: a link leads it out of {directory}")
    return path
