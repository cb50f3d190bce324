"""What a check of the log's files finds, and how a server runs such a check."""

import asyncio
import sys
from pathlib import Path

import msgspec
from msgspec import Struct

from vulcan.server import binaries
from vulcan.server.private_files import write_durably
from vulcan_events.log.errors import LogUnavailable

# These paths are relative to the data directory. NATS has a folder for each stream in the first.
STREAMS_FOLDER = "jetstream/$G/streams"
# This holds the copies of damaged files.
DAMAGED_FOLDER = "damaged"
# This holds what a repair has found so far, until the repair has ended.
UNFINISHED_REPAIR = "unfinished-repair.json"

# One of these tells the checking process whether NATS is running on the files.
IN_USE = "in-use"
IDLE = "idle"


class Damage(Struct, frozen=True, kw_only=True):
    """One damaged stretch of a file."""

    stream: str
    # The path is relative to the data directory.
    file: str
    offset: int = 0
    size_bytes: int = 0
    # This is the record's subject, as far as it can still be read.
    subject: str = ""
    # This is False if mending gives back everything.
    loses_messages: bool = True
    # This is True if no sound record of the stream follows it.
    ends_stream: bool = False
    # This is True if it is recognisably a single event, and not one of a key.
    is_one_other_event: bool = False


async def find_damage(directory: Path, recheck_s: float, *, in_use: bool = False) -> list[Damage]:
    """Run `StreamFiles.check` in a process of its own, so that the server does not have to load wasmtime."""
    if not any(directory.glob(f"{STREAMS_FOLDER}/*")):
        return []
    # With -P, nothing is imported from the working directory.
    checker = (sys.executable, "-P", "-m", "vulcan.server.log_files")
    process = await asyncio.create_subprocess_exec(
        *checker,
        directory,
        str(recheck_s),
        IN_USE if in_use else IDLE,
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
        _, _, last_line = errors.decode(errors="replace").strip().rpartition("\n")
        raise LogUnavailable(f"cannot check the log's files in {directory}: {last_line}")
    return msgspec.json.decode(report, type=list[Damage])


def copy_aside(directory: Path, file: str) -> Path:
    """Copy a damaged file to DAMAGED_FOLDER and return the copy's path. No earlier copy is overwritten."""
    source = directory / file
    content = source.read_bytes() if source.exists() else b""
    name = "-".join(Path(file).relative_to(STREAMS_FOLDER).parts)
    copy = directory / DAMAGED_FOLDER / name
    number = 1
    while copy.exists() and copy.read_bytes() != content:
        number += 1
        copy = copy.with_name(f"{name}.{number}")
    write_durably(copy, content)
    return copy
