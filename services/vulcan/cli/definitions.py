"""Reads a workflow's definition from YAML or JSON, with the input files that lie beside it."""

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
from vulcan.workflows import checking
from vulcan.workflows.definition import BadDefinition, Definition

# An unquoted scalar is a string unless it matches one of these, which are close to JSON's rules.
_SCALARS = {
    "null": r"~|null|Null|NULL|",
    "bool": r"true|True|TRUE|false|False|FALSE",
    "int": r"-?(0|[1-9][0-9]*)",
    "float": r"-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?|-?[0-9]+[eE][-+]?[0-9]+",
    "merge": r"<<",
}
# Aliases may add as much to a file as a request may hold by default.
_MAX_REPEATED_CHARACTERS = 16 << 20
# Each value counts as this many characters beside its text, so that empty values are bounded too.
_CHARACTERS_PER_VALUE = 16


class _AliasMeter:
    """A bound on what a document's aliases stand for, which it measures without expanding them.

    An alias is a second reference to the node of its anchor. A merge key is an alias like any other.
    """

    def __init__(self) -> None:
        # A node has no size while its own parts are being measured.
        self._sizes: dict[yaml.Node, int | None] = {}
        self._repeated = 0

    def measure(self, node: yaml.Node) -> int:
        """Return about how many characters the node would take with its aliases written out."""
        if node in self._sizes:
            return self._count_alias(node)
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

    def _count_alias(self, node: yaml.Node) -> int:
        """Count one more alias of a node, and return the node's size."""
        size = self._sizes[node]
        if size is None:
            raise yaml.MarkedYAMLError(problem="this anchor contains an alias of itself", problem_mark=node.start_mark)
        self._repeated += size
        if self._repeated > _MAX_REPEATED_CHARACTERS:
            problem = f"with this anchor, aliases would add more than {_MAX_REPEATED_CHARACTERS} characters to the file"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)
        return size


class _Loader(yaml.SafeLoader):
    """A strict YAML loader.

    PyYAML's own rules would read 1:5 as 65, 010 as 8 and `no` as false, and take the last of a repeated key.
    """

    yaml_implicit_resolvers = {
        None: [(f"tag:yaml.org,2002:{tag}", re.compile(f"(?:{pattern})$")) for tag, pattern in _SCALARS.items()]
    }

    def construct_document(self, node: yaml.Node) -> Any:
        _AliasMeter().measure(node)
        return super().construct_document(node)

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                continue
            if key.value in seen:
                raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
            seen.add(key.value)
        return super().construct_mapping(node, deep)


def read(path: Path, *, raw: bool = False) -> dict[str, Any]:
    """Return the definition in a file as the SDK takes it, with the content of each input that no job writes.

    The definition is expanded here, as the server will expand it, to learn which inputs those are. With `raw`, they
    are sent unchanged.
    """
    text = sources.decode(path.read_bytes(), str(path))
    try:
        definition = {"name": path.stem} | _parse(text, path)
        expanded, contents = checking.expand(msgspec.convert(definition, Definition), _limits().workflow_bounds)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise click.ClickException(f"{path}: {line}{error.problem}") from None
    except (BadDefinition, RecursionError, ValueError, yaml.YAMLError) as error:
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


def _parse(text: str, path: Path) -> dict[str, Any]:
    """Parse the text as JSON, or else as YAML unless the file's name says that it is JSON."""
    try:
        parsed = json.loads(text)
    except ValueError:
        if path.suffix.lower() == ".json":
            raise
        parsed = yaml.load(text, _Loader)
    if not isinstance(parsed, dict):
        raise ValueError("expected a mapping with `name` and `jobs`")
    return parsed


def _limits() -> Settings:
    """Return settings from the variables on workflows alone, so that a bad setting of another kind does no harm."""
    return Settings.load({name: value for name, value in os.environ.items() if name.startswith("VULCAN_WORKFLOW_")})
