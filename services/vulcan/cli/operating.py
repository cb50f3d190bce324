"""What the operator's commands share: reaching the log, and reporting progress and failure."""

import os
import sys
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, TypeVar

import click

if TYPE_CHECKING:
    from vulcan.settings import Settings
    from vulcan_events.log import Log
    from vulcan_events.log.connection import Connection

T = TypeVar("T")


def connected(work: Callable[["Settings", "Connection"], Awaitable[T]], *, create: bool = False) -> T:
    import logging

    import uvloop

    from vulcan import storage
    from vulcan.binaries import Missing
    from vulcan.settings import BadSetting, Settings
    from vulcan_events.log.backup import BadBackup
    from vulcan_events.log.errors import LogReplaced, LogUnavailable
    from vulcan_events.log.events import NotFound
    from vulcan_projections.database import ViewsUnavailable, WrongDatabase

    async def run() -> T:
        settings = Settings.load()
        async with storage.reach(settings, create=create) as connection:
            return await work(settings, connection)

    logging.disable(logging.WARNING)
    expected = (BadBackup, BadSetting, LogReplaced, LogUnavailable, Missing, NotFound, ViewsUnavailable, WrongDatabase)
    try:
        return uvloop.run(run())
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(0)
    except (*expected, OSError) as error:
        raise click.ClickException(str(error)) from error


def on_log(work: Callable[["Settings", "Log"], Awaitable[T]], *, create: bool = False) -> T:
    async def opened(settings: "Settings", connection: "Connection") -> T:
        from vulcan_events.log import open_log

        async with open_log(connection) as log:
            return await work(settings, log)

    return connected(opened, create=create)


def progress(line: str) -> None:
    click.echo(line, err=True)
