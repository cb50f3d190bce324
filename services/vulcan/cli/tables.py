"""Rows as a table for people, or as JSON for scripts."""

from collections.abc import Mapping, Sequence
from datetime import datetime

import click
import msgspec


def show(rows: Sequence[Mapping[str, object]], *, as_json: bool, empty: str = "") -> None:
    if as_json:
        click.echo(msgspec.json.encode(rows))
    elif not rows:
        click.echo(empty, err=True)
    else:
        lines = [[name.upper() for name in rows[0]], *([_cell(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else "" if value is None else str(value)
    # A name must not steer the terminal.
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text) or "-"
