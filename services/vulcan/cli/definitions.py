"""Reading a workflow's definition, with the input files that lie beside it."""

import json
import re
from pathlib import Path
from typing import Any

import click
import msgspec
import yaml

from vulcan.cli import sources
from vulcan.workflows.definition import BadDefinition, Definition, Expanded

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?|-?[0-9]+[eE][-+]?[0-9]+",
    "merge": r"<<",
}


class _Loader(yaml.SafeLoader):
    """PyYAML's own rules would read 1:5 as 65, 010 as 8 and `no` as false, and keep the last of a repeated key."""

    yaml_implicit_resolvers = {
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{pattern})$")) for tag, pattern in _SCALARS.items()]
    }

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key in (each for each, _ in node.value if isinstance(each, yaml.ScalarNode)):
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def read(path: Path, *, raw: bool = False) -> dict[str, Any]:
    text = sources.decode(path.read_bytes(), str(path))
    try:
        definition = _parsed(text, path)
        if not isinstance(definition, dict):
            raise ValueError("expected a mapping with `name` and `jobs`")
        definition = {"name": path.stem} | definition
        expanded = Expanded(msgspec.convert(definition, Definition))
        missing = expanded.missing_inputs()
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise click.ClickException(f"{path}: {line}{error.problem}") from None
    except (BadDefinition, RecursionError, ValueError, yaml.YAMLError) as error:
        raise click.ClickException(f"{path}: {str(error).replace('`$.', '`')}") from None
    files = {name: msgspec.structs.asdict(each) for name, each in expanded.files.items()}
    for each in missing:
        relative = Path(each.path or each.name)
        if not relative.is_absolute() and ".." not in relative.parts and (path.parent / relative).is_file():
            files[each.name]["content"] = sources.attached(path.parent / relative, raw=raw)
    # As bytes, in which the server will not fill in braces.
    sent = [each | {"content": _unswept(each["content"])} for each in files.values()]
    return definition | {"files": sent}


def _unswept(content: object) -> object:
    return content.encode() if isinstance(content, str) else content


def _parsed(text: str, path: Path) -> object:
    try:
        return json.loads(text)
    except ValueError:
        if path.suffix.lower() == ".json":
            raise
    return yaml.load(text, _Loader)
