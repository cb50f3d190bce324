"""Reading a workflow's definition, with the input files that lie beside it."""

import json
import os
import re
from pathlib import Path
from typing import Any

import click
import msgspec
import yaml

from vulcan.cli import sources
from vulcan.server.settings import Settings
from vulcan.workflows import plan
from vulcan.workflows.definition import BadDefinition, Definition

_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?|-?[0-9]+[eE][-+]?[0-9]+",
    "merge": r"<<",
}
# What aliases may add to a file: as much as a request may hold by default, where each value counts as 16 characters.
_MAX_REPEATED_CHARACTERS, _CHARACTERS_PER_VALUE = 16 << 20, 16


class _Repeats:
    """Measures what a document's aliases stand for, without expanding them. A merge key is an alias like any other."""

    def __init__(self) -> None:
        # A node has no size while its own parts are being measured.
        self._sizes: dict[yaml.Node, int | None] = {}
        self._repeated = 0

    def measure(self, node: yaml.Node) -> int:
        """Return about how many characters the node would take with its aliases written out."""
        if node in self._sizes:
            return self._repeat(node)
        self._sizes[node] = None
        size = _CHARACTERS_PER_VALUE
        if isinstance(node, yaml.ScalarNode):
            size += len(node.value)
        elif isinstance(node, yaml.MappingNode):
            size += sum(self.measure(key) + self.measure(value) for key, value in node.value)
        else:
            size += sum(self.measure(each) for each in node.value)
        self._sizes[node] = size
        return size

    def _repeat(self, node: yaml.Node) -> int:
        if (size := self._sizes[node]) is None:
            raise yaml.MarkedYAMLError(problem="this anchor contains an alias of itself", problem_mark=node.start_mark)
        self._repeated += size
        if self._repeated > _MAX_REPEATED_CHARACTERS:
            problem = f"with this anchor, aliases would add more than {_MAX_REPEATED_CHARACTERS} characters to the file"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return size


class _Loader(yaml.SafeLoader):
    """PyYAML's own rules would read 1:5 as 65, 010 as 8 and `no` as false, and keep the last of a repeated key."""

    yaml_implicit_resolvers = {
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{pattern})$")) for tag, pattern in _SCALARS.items()]
    }

    def construct_document(self, node: yaml.Node) -> Any:
        _Repeats().measure(node)
        return super().construct_document(node)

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
        limits = {name: value for name, value in os.environ.items() if name.startswith("VULCAN_WORKFLOW_")}
        trial, contents = plan.expand(msgspec.convert(definition, Definition), Settings.load(limits).workflow_bounds)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise click.ClickException(f"{path}: {line}{error.problem}") from None
    except (BadDefinition, RecursionError, ValueError, yaml.YAMLError) as error:
        raise click.ClickException(f"{path}: {str(error).replace('`$.', '`')}") from None
    for each in plan.missing_inputs(trial):
        relative = Path(each.path)
        if not relative.is_absolute() and (path.parent / relative).is_file():
            attached = sources.attached(path.parent / relative, raw=raw)
            contents[each.id] = attached.encode() if isinstance(attached, str) else attached
    # Contents go as bytes, in which the server will not fill in braces.
    files = trial.records["files"].values()
    sent = [{"name": each.name, "path": each.path, "content": contents.get(each.id)} for each in files]
    return definition | {"files": sent}


def _parsed(text: str, path: Path) -> object:
    try:
        return json.loads(text)
    except ValueError:
        if path.suffix.lower() == ".json":
            raise
    return yaml.load(text, _Loader)
