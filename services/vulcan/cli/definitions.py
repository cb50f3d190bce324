"""Reads a workflow's definition from a file, with the input files that lie beside it."""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import msgspec

from vulcan.cli import definition_formats, sources
from vulcan.server.settings import Settings
from vulcan.workflows import checking, unsupported
from vulcan.workflows.definition import NAME_LISTS, BadDefinition, Definition
from vulcan.workflows.spelling import Spelled, as_text, read_float, text_of, without_spellings

_LISTS_OF_ENTRIES = ("jobs", "files", "user_data", "resource_requirements", "failure_handlers")
# These fields hold only text, so `command: true` and `name: 2024` need no quotes.
_TEXT_FIELDS = {"name", "description", "command", "env", "environment", "path", "content", *NAME_LISTS}
_JSON_FLOAT = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+([eE][-+]?[0-9]+)?|[eE][-+]?[0-9]+)")
_decode_as_the_server_does = msgspec.json.Decoder(Definition, float_hook=read_float).decode


def read(path: Path, *, raw: bool = False) -> dict[str, Any]:
    """Return the definition in a file as the SDK takes it, with the content of each input that no job writes.

    The definition is expanded here, as the server will expand it, to learn which inputs those are. With `raw`, they
    are sent unchanged.
    """
    text = sources.decode(path.read_bytes(), str(path))
    try:
        definition = {"name": path.stem} | _as_request(definition_formats.parse(text, path.suffix.lower()))
        as_received = _decode_as_the_server_does(msgspec.json.encode(definition))
        expanded, contents = checking.expand(as_received, _limits().workflow_bounds)
    except RecursionError:
        raise click.ClickException(f"{path}: it is nested too deeply") from None
    except (BadDefinition, ValueError) as error:
        # msgspec names a field as `$.jobs[0].name`.
        problem = str(error).replace("`$.", "`")
        raise click.ClickException(f"{path}: {problem}") from None

    for file in checking.missing_inputs(expanded):
        beside = path.parent / file.path
        if not Path(file.path).is_absolute() and beside.is_file():
            content = sources.read_attachment(beside, raw=raw)
            # Contents go as bytes, in which the server will not fill in braces.
            contents[file.id] = content.encode() if isinstance(content, str) else content
    files = [
        {"name": file.name, "path": file.path, "content": contents.get(file.id)}
        for file in expanded.records["files"].values()
    ]
    return definition | {"files": files}


def _as_request(parsed: dict[str, Any]) -> dict[str, Any]:
    """Return a parsed file in a form whose JSON keeps the spellings that matter. Raises ValueError."""
    for field in unsupported.FIELDS:
        if parsed.get(field) is not None:
            raise ValueError(unsupported.refusal(field))
    request: dict[str, Any] = {}
    for field, given in parsed.items():
        if given is None:
            continue
        if field in _LISTS_OF_ENTRIES and isinstance(given, list):
            request[field] = [_entry_as_sent(each) for each in given]
        else:
            request[field] = _field_as_sent(field, given)
    return request


def _entry_as_sent(entry: object) -> object:
    if not isinstance(entry, dict):
        return without_spellings(entry)
    return {field: _field_as_sent(field, given) for field, given in entry.items()}


def _field_as_sent(field: str, given: object) -> object:
    if field == "parameters":
        return _with_each_scalar(given, _parameter_as_sent)
    if field in _TEXT_FIELDS:
        return _with_each_scalar(given, as_text)
    return without_spellings(given)


def _parameter_as_sent(value: object) -> object:
    """Return a value with its spelling: as a number of JSON where that can be, and otherwise as text."""
    if isinstance(value, Spelled | float):
        text = text_of(value)
        return msgspec.Raw(text.encode()) if _JSON_FLOAT.fullmatch(text) else text
    return value


def _with_each_scalar(given: object, change: Callable[[object], object]) -> object:
    if isinstance(given, dict):
        return {name: _with_each_scalar(each, change) for name, each in given.items()}
    if isinstance(given, list):
        return [_with_each_scalar(each, change) for each in given]
    return change(given)


def _limits() -> Settings:
    """Return settings from the variables on workflows alone, so that a bad setting of another kind does no harm."""
    return Settings.load({name: value for name, value in os.environ.items() if name.startswith("VULCAN_WORKFLOW_")})
