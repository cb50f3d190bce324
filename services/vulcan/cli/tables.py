"""Rows as a table for people, or as JSON for scripts."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any

import click

from vulcan.text.escaping import printable, printable_json


def show(rows: Sequence[Mapping[str, object]], *, as_json: bool, empty: str = "") -> None:
    if as_json:
        show_json(rows)
    elif not rows:
        click.echo(empty, err=True)
    else:
        lines = [[name.upper() for name in rows[0]], *([_cell(value) for value in row.values()] for row in rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            click.echo("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def show_list(items: Sequence[Any], columns: str, *, as_json: bool = False, empty: str = "") -> None:
    """JSON has every field, and a table only the columns, each `field` or `heading=field`."""
    named = [(each.partition("=")[0], each.rpartition("=")[2]) for each in columns.split()]
    rows = items if as_json else [{heading: _fields(each)[field] for heading, field in named} for each in items]
    show(rows, as_json=as_json, empty=empty)


def show_one(item: object, *, as_json: bool, without: Collection[str] = ()) -> None:
    if as_json:
        return show_json(item)
    shown = {name: _cell(value) for name, value in _fields(item).items() if name not in without}
    width = max(map(len, shown))
    return click.echo("\n".join(f"{name:{width}}  {text}" for name, text in shown.items() if text != "-"))


def show_json(value: object) -> None:
    import msgspec

    click.echo(printable_json(msgspec.json.encode(value)))


def _fields(item: Any) -> dict[str, Any]:
    return item if isinstance(item, dict) else {name: getattr(item, name) for name in item.__struct_fields__}


def _cell(value: object) -> str:
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%dT%H:%M:%SZ")
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items() if each is not None]
    if isinstance(value, float):
        value = round(value, 1)
    text = ",".join(map(str, value)) if isinstance(value, list | tuple) else "" if value is None else str(value)
    return printable(text) or "-"
