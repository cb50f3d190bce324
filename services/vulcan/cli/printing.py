"""Prints text so that it cannot steer the terminal.

Programs, workers and other users choose much of what the commands show: names, labels, errors and lines of a diff.
All of that is escaped first. Only a program's own output, where the user asks for it, is passed on exactly.
"""

import os
import sys
from collections.abc import Iterable
from typing import TYPE_CHECKING

import click

from vulcan.text.escaping import printable_message

if TYPE_CHECKING:
    from vulcan import Output


def say(message: object, *, err: bool = False) -> None:
    """Print a message on stdout, or with `err` on stderr."""
    click.echo(printable_message(str(message)), err=err)


def progress(line: str) -> None:
    """Tell the user what a command is doing. It goes to stderr, so that stdout holds only the result."""
    say(line, err=True)


def relay(output: Iterable["Output"]) -> None:
    """Pass on a program's output byte for byte, each piece to the stream that it was written to."""
    for stream, data in output:
        target = sys.stderr.buffer if stream == "stderr" else sys.stdout.buffer
        target.write(data)
        target.flush()


def discard_stdout() -> None:
    """Point stdout at /dev/null after its reader has gone, so that Python's last flush does not fail too."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
