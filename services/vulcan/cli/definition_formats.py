"""Parses the text of a workflow's file as YAML, JSON or JSON5, with its numbers and booleans as they were typed."""

import json
import re
from typing import Any

import yaml

from vulcan.cli import json5
from vulcan.workflows.spelling import Spelled, read_float, spelled

# A KDL file has nodes such as `job "first" {`.
_KDL_NODE = re.compile(r'^job[ \t]+"[^"\n]*+"[ \t]*\{', re.MULTILINE)
_NO_KDL = "KDL is not supported: write the workflow as YAML, JSON or JSON5"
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
        self.flatten_mapping(node)
        # JSON has only text as a key.
        node.value = [(_as_text_node(key), value) for key, value in node.value]
        return super().construct_mapping(node, deep)


def _as_text_node(node: yaml.Node) -> yaml.Node:
    if isinstance(node, yaml.ScalarNode):
        return yaml.ScalarNode("tag:yaml.org,2002:str", node.value, node.start_mark)
    return node


def _construct_spelled(loader: _Loader, node: yaml.ScalarNode) -> Spelled | float:
    return spelled(node.value, yaml.SafeLoader.yaml_constructors[node.tag](loader, node))


for _tag in ("bool", "int", "float"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_tag}", _construct_spelled)


def parse(text: str, suffix: str) -> dict[str, Any]:
    """Return the mapping in the text of a file whose name ends with `suffix`. Raises ValueError or RecursionError."""
    if suffix == ".kdl":
        raise ValueError(_NO_KDL)
    try:
        parsed = _parse_any(text, suffix)
        if not isinstance(parsed, dict):
            raise ValueError("expected a mapping with `name` and `jobs`")
    except ValueError:
        if _KDL_NODE.search(text):
            raise ValueError(_NO_KDL) from None
        raise
    return parsed


def _parse_any(text: str, suffix: str) -> object:
    """Parse the text as JSON, or else as JSON5 if its name or its first comment says so, or else as YAML."""
    try:
        return json.loads(text, parse_float=read_float, parse_int=_read_integer, parse_constant=read_float)
    except ValueError:
        if suffix in (".json", ".json5") or text.lstrip().startswith(("//", "/*")):
            return json5.parse(text)
    try:
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f"line {error.problem_mark.line + 1}: " if error.problem_mark else ""
        raise ValueError(f"{line}{error.problem}") from None
    except yaml.YAMLError as error:
        raise ValueError(str(error)) from None


def _read_integer(text: str) -> Spelled | float:
    return spelled(text, int(text))
