"""Prints results as a table for people, or as JSON for scripts."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any

import click

from vulcan.text.escaping import printable, printable_json

_EMPTY_CELL = "-"


def show(rows: Sequence[Mapping[str, object]], *, as_json: bool, empty: str = "") -> None:
    """Print rows that have the same keys. In place of a table without rows, print the sentence `empty` on stderr."""
    if as_json:
        show_json(rows)
    elif rows:
        _print_table(rows)
    else:
        click.echo(empty, err=True)


def show_list(items: Sequence[Any], columns: str, *, as_json: bool = False, empty: str = "") -> None:
    """Print a list of the SDK's models, or of dictionaries. JSON has every field, and a table only `columns`.

    `columns` is a list of fields, separated by spaces. One that needs another heading is written as `heading=field`.
    """
    if as_json:
        show_json(items)
    else:
        show([_row(item, columns) for item in items], as_json=False, empty=empty)


def show_one(item: object, *, as_json: bool = False, without: Collection[str] = ()) -> None:
    """Print one model. Unless as JSON, it gets a line for each field that has a value and is not in `without`."""
    if as_json:
        show_json(item)
        return
    cells = {name: _cell(value) for name, value in _fields(item).items() if name not in without}
    width = max(len(name) for name in cells)
    lines = [f"{name:{width}}  {cell}" for name, cell in cells.items() if cell != _EMPTY_CELL]
    click.echo("\n".join(lines))


def show_json(value: object) -> None:
    import msgspec

    click.echo(printable_json(msgspec.json.encode(value)))


def _print_table(rows: Sequence[Mapping[str, object]]) -> None:
    lines = [[name.upper() for name in rows[0]]]
    for row in rows:
        lines.append([_cell(value) for value in row.values()])
    widths = [max(len(cell) for cell in column) for column in zip(*lines, strict=True)]
    for line in lines:
        padded = [cell.ljust(width) for cell, width in zip(line, widths, strict=True)]
        click.echo("  ".join(padded).rstrip())


def _row(item: object, columns: str) -> dict[str, object]:
    fields = _fields(item)
    row = {}
    for column in columns.split():
        heading, _, field = column.partition("=")
        row[heading] = fields[field or heading]
    return row


def _fields(item: Any) -> dict[str, Any]:
    if isinstance(item, dict):
        return item
    return {name: getattr(item, name) for name in item.__struct_fields__}


def _cell(value: object) -> str:
    return printable(_as_text(value)) or _EMPTY_CELL


def _as_text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    if isinstance(value, float):
        return str(round(value, 1))
    if isinstance(value, dict):
        return ",".join(f"{name}={each}" for name, each in value.items() if each is not None)
    if isinstance(value, list | tuple):
        return ",".join(str(each) for each in value)
    return str(value)
