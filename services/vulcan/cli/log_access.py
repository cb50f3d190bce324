"""Runs an operator's command on the log itself, rather than through a server's API.

A command passes its work, as a coroutine function, to one of three runners. Each builds on the one before it, and gives
the work more: the settings, then a connection to NATS, then the open log.
"""

import os
import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import click

from vulcan.cli.printing import discard_stdout, progress

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.envelope import Origin
    from vulcan_events.log import Log
    from vulcan_events.log.connection import Connection

T = TypeVar("T")


def run_with_settings(work: Callable[["Settings"], Awaitable[T]]) -> T:
    """Run `work` in an event loop, and turn the failures that explain themselves into the command's error."""
    import logging

    import uvloop

    from vulcan.server.binaries import Missing
    from vulcan.server.settings import BadSetting, Settings
    from vulcan_events.log.backup import BadBackup
    from vulcan_events.log.errors import LogDamaged, LogReplaced, LogUnavailable, NotFound
    from vulcan_projections.database import ViewsUnavailable, WrongDatabase

    async def run() -> T:
        return await work(Settings.load())

    logging.disable(logging.WARNING)
    log_errors = (BadBackup, LogDamaged, LogReplaced, LogUnavailable, NotFound)
    try:
        return uvloop.run(run())
    except BrokenPipeError:
        # A reader such as `head` has seen enough.
        discard_stdout()
        sys.exit(0)
    except (*log_errors, BadSetting, Missing, OSError, ViewsUnavailable, WrongDatabase) as error:
        raise click.ClickException(str(error)) from error


def run_on_nats(
    work: Callable[["Settings", "Connection"], Awaitable[T]], *, create: bool = False, changes: bool = False
) -> T:
    """Run `work` with a connection to NATS.

    With `create`, a log is made if there is none. Work that `changes` what a server does must act on that server's log,
    so it is refused if the settings seem to name another data directory by mistake.
    """

    async def connect(settings: "Settings") -> T:
        from vulcan.server import storage

        if changes and not settings.nats_url:
            storage.require_meant(settings)
        async with storage.reach(settings, progress, create=create) as connection:
            return await work(settings, connection)

    return run_with_settings(connect)


def run_on_log(
    work: Callable[["Settings", "Log"], Awaitable[T]],
    *,
    create: bool = False,
    changes: bool = False,
    even_if_damaged: bool = False,
) -> T:
    """Run `work` on the open log. `create` and `changes` are as for `run_on_nats`.

    A log that has lost events is refused. Only a command that saves or shows what is left may set `even_if_damaged`.
    """

    async def open_and_check(settings: "Settings", connection: "Connection") -> T:
        from vulcan_events.log import integrity, open_log
        from vulcan_events.log.errors import LogDamaged

        async with open_log(connection) as log:
            try:
                await integrity.require_whole(log)
            except LogDamaged as error:
                if not even_if_damaged:
                    raise
                progress(f"Warning: {error}.")
            return await work(settings, log)

    return run_on_nats(open_and_check, create=create, changes=changes)


def operator_origin() -> "Origin":
    """Return the origin of the events that a command appends, which names the user who ran it."""
    import pwd

    from vulcan_events.envelope import Origin

    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        user = str(os.getuid())
    return Origin(f"operator:{user}")
