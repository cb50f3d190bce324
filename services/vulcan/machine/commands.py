"""A command to run in a machine, and the account of how it ended."""

from collections.abc import AsyncGenerator, Mapping
from typing import Annotated, Literal

from msgspec import Meta, Struct

from vulcan.buffering.spool import Payload
from vulcan.guest import layout
from vulcan_events.content import Count

Limit = Literal["time", "cpu_time", "memory", "cpu", "processes", "disk", "output", "artifacts"]
# This yields more input for a command while it runs. Its end is the end of the command's stdin.
LiveStdin = AsyncGenerator[bytes, None]


class Command(Struct, frozen=True, kw_only=True):
    """A process for a machine to run, with its input."""

    # This is the whole command line, or with `standby` only the arguments to add to the standby's own.
    argv: tuple[str, ...]
    env: Mapping[str, str] = {}
    stdin: Payload = b""
    # This file of the machine's takes the place of `stdin`. It is opened for the command, and then loses its name.
    stdin_file: str = ""
    cwd: str = layout.WORKSPACE
    # These small files, each a path, a mode and a content, are written first. Sending them here saves a round trip.
    files: tuple[tuple[str, int, bytes], ...] = ()
    # The machine's standby runs the program, and no new process is started.
    standby: bool = False
    # The standby may stay after the run, so that the machine can be reused for the same program.
    stay: bool = False
    # The command runs beside others, as in a sandbox, and may leave processes behind.
    shared: bool = False
    # What this yields follows `stdin`, through the same pipe.
    live_stdin: LiveStdin | None = None


class Usage(Struct, frozen=True, kw_only=True):
    """The resources that a program has used, and the limits that it has run into."""

    cpu_ms: Count = 0
    peak_bytes: Count = 0
    limits_reached: frozenset[Limit] = frozenset()


class Activity(Struct, frozen=True, kw_only=True):
    """What the host sees of a machine at one moment."""

    # This counts from the machine's start.
    cpu_ms: int
    # Whether any of its threads is running or would be, if the host had a core or its disk free.
    is_busy: bool


class Exit(Usage, frozen=True, kw_only=True):
    """The end of a command. The agent reports it, so each field is checked when it is decoded."""

    # This is the exit code, or minus the number of the signal that ended the command.
    status: Annotated[int, Meta(ge=-64, le=255)]
    # There is something in /workspace/out.
    left_files: bool = False
    # After a shared command has failed, this counts all the processes that the machine has ever killed for want of
    # memory.
    oom_kills: Count = 0
    # The standby has stayed, so the machine can be reused.
    stays: bool = False
