"""What a check of the log's files finds, and how a server has one made."""

import asyncio
import sys
from pathlib import Path

import msgspec
from msgspec import Struct

from vulcan.server import binaries
from vulcan.server.data_directory import write_durably
from vulcan_events.log.errors import LogUnavailable

# In the data directory: the copies of damaged files, and what a repair that has not ended has found so far.
DAMAGED_FOLDER = "damaged"
UNFINISHED_REPAIR = "unfinished-repair.json"


class Damage(Struct, frozen=True, kw_only=True):
    """One damaged stretch of a file."""

    stream: str
    # Relative to the data directory.
    file: str
    offset: int = 0
    size_bytes: int = 0
    # As far as it can still be read.
    subject: str = ""
    loses_messages: bool = True
    # Whether no sound record of the stream follows it.
    ends_stream: bool = False
    # Whether it is recognisably a single event, and not one of a key.
    is_one_other_event: bool = False


async def find_damage(directory: Path, recheck_s: float, *, in_use: bool = False) -> list[Damage]:
    """Run `StreamFiles.check` in a process of its own, so that the server does not have to load wasmtime."""
    if not any(directory.glob("jetstream/$G/streams/*")):
        return []
    process = await asyncio.create_subprocess_exec(
        *(
            sys.executable,
            "-P",
            "-m",
            "vulcan.server.log_files",
            directory,
            str(recheck_s),
            "in-use" if in_use else "idle",
        ),
        stdin=asyncio.subprocess.DEVNULL,
        stdout=asyncio.subprocess.PIPE,
        stderr=asyncio.subprocess.PIPE,
        preexec_fn=binaries.dying_with_us(),
        start_new_session=True,
    )
    try:
        report, errors = await process.communicate()
    except asyncio.CancelledError:
        process.kill()
        await process.wait()
        raise
    if process.returncode:
        cause = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise LogUnavailable(f"cannot check the log's files in {directory}: {cause}")
    return msgspec.json.decode(report, type=list[Damage])


def keep_copy(directory: Path, file: str) -> Path:
    """Copy a damaged file aside and return the copy's path. No earlier copy is overwritten."""
    source = directory / file
    content = source.read_bytes() if source.exists() else b""
    name = "-".join(Path(file).parts[3:])
    copy, number = directory / DAMAGED_FOLDER / name, 1
    while copy.exists() and copy.read_bytes() != content:
        number += 1
        copy = copy.with_name(f"{name}.{number}")
    write_durably(copy, content)
    return copy
