"""What the operator's commands share: reaching the log, and reporting progress and failure."""

import os
import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import click

from vulcan.cli.printing import say

if TYPE_CHECKING:
    from vulcan.server.settings import Settings
    from vulcan_events.envelope import Origin
    from vulcan_events.log import Log
    from vulcan_events.log.connection import Connection

T = TypeVar("T")


def with_settings(work: Callable[["Settings"], Awaitable[T]]) -> T:
    """Run a command's work, and turn the failures that explain themselves into the command's error."""
    import logging

    import uvloop

    from vulcan.server.binaries import Missing
    from vulcan.server.settings import BadSetting, Settings
    from vulcan_events.log.backup import BadBackup
    from vulcan_events.log.errors import LogDamaged, LogReplaced, LogUnavailable
    from vulcan_events.log.events import NotFound
    from vulcan_projections.database import ViewsUnavailable, WrongDatabase

    async def run() -> T:
        return await work(Settings.load())

    logging.disable(logging.WARNING)
    of_the_log = (BadBackup, LogDamaged, LogReplaced, LogUnavailable, NotFound)
    try:
        return uvloop.run(run())
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except (*of_the_log, BadSetting, Missing, OSError, ViewsUnavailable, WrongDatabase) as error:
        raise click.ClickException(str(error)) from error


def connected(
    work: Callable[["Settings", "Connection"], Awaitable[T]], *, create: bool = False, changes: bool = False
) -> T:
    """Run `work` with a connection to NATS. One that `changes` what a server does must act on that server's log."""

    async def reached(settings: "Settings") -> T:
        from vulcan.server import storage

        if changes and not settings.nats_url:
            storage.require_meant(settings)
        async with storage.reach(settings, progress, create=create) as connection:
            return await work(settings, connection)

    return with_settings(reached)


def on_log(
    work: Callable[["Settings", "Log"], Awaitable[T]],
    *,
    create: bool = False,
    changes: bool = False,
    even_if_damaged: bool = False,
) -> T:
    """Run `work` on the log. Only a command that saves or shows what is left may use a log that has lost events."""

    async def opened(settings: "Settings", connection: "Connection") -> T:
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

    return connected(opened, create=create, changes=changes)


def operator() -> "Origin":
    """Return the origin of the events that a command appends."""
    import pwd

    from vulcan_events.envelope import Origin

    try:
        return Origin(f"operator:{pwd.getpwuid(os.getuid()).pw_name}")
    except KeyError:
        return Origin(f"operator:{os.getuid()}")


def progress(line: str) -> None:
    say(line, err=True)
