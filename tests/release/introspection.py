"""Prints the part of the public surface that only Python can see: commands, settings and importable names.

It is run as a script by the Python of the Vulcan that it describes, with VULCAN_URL naming a server of that Vulcan.
Signatures and command lines are described as JSON Schemas of objects, so that one comparison serves them all. Such a
schema also lists its `positional` parameters in their order.
"""

import collections.abc
import dataclasses
import inspect
import json
import types
import typing
from importlib import metadata

import click
import msgspec

import vulcan
import vulcan_events
import vulcan_events.workload
from vulcan.server.settings import Settings  # This is the one import that is not public.

_DEFAULTS_OF_THE_MACHINE = ("max_concurrency", "node_mem_mb", "max_live_sandboxes")
_SHORT_COMMAND_NAMES = ("ls", "list", "rm")
_PROTOCOL_METHODS = ("__enter__", "__exit__", "__aenter__", "__aexit__")
_STREAMS = (
    collections.abc.AsyncGenerator,
    collections.abc.AsyncIterator,
    collections.abc.Generator,
    collections.abc.Iterator,
)
_PLAIN_VALUES = (str, int, float, bool)


def commands(command, name="vulcan"):
    found = {name: _command_line(command)}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for word in {*command.list_commands(context), *_SHORT_COMMAND_NAMES}:
            if subcommand := command.get_command(context, word):
                found |= commands(subcommand, f"{name} {word}")
    return found


def _command_line(command):
    """An argument is known by its place, since a user never types its name."""
    properties, required = {}, []
    arguments = [each for each in command.params if isinstance(each, click.Argument)]
    for parameter in command.params:
        if parameter in arguments:
            names = [f"argument {arguments.index(parameter) + 1}"]
        else:
            names = parameter.opts + parameter.secondary_opts
        properties |= dict.fromkeys(names, _command_parameter(parameter.to_info_dict()))
        if parameter.required:
            required += names
        if parameter.envvar:
            properties[f"${parameter.envvar}"] = {}
    return {"type": "object", "properties": properties, "required": required}


def _command_parameter(info):
    kind = info["type"]
    schema = {"type": "string"}
    if info.get("is_flag"):
        schema = {"type": "flag"}
    elif kind["param_type"].startswith("Int"):
        schema = {"type": "integer"}
    elif kind["param_type"].startswith("Float"):
        schema = {"type": "number"}
    for ours, theirs in (("enum", "choices"), ("minimum", "min"), ("maximum", "max")):
        if kind.get(theirs) is not None:
            schema[ours] = kind[theirs]
    if isinstance(info["default"], _PLAIN_VALUES):
        schema["default"] = info["default"]
    if info["multiple"] or info["nargs"] != 1:
        return {"type": "array", "items": schema}
    return schema


def settings():
    _, components = msgspec.json.schema_components([Settings])
    schema = components[Settings.__name__]
    for name in _DEFAULTS_OF_THE_MACHINE:
        schema["properties"].get(name, {}).pop("default", None)
    return {
        "type": "object",
        "properties": {f"VULCAN_{name.upper()}": each for name, each in schema["properties"].items()},
        "required": [f"VULCAN_{name.upper()}" for name in schema["required"]],
    }


def python_names():
    public = {f"vulcan.{name}": getattr(vulcan, name) for name in vulcan.__all__}
    public |= {f"vulcan_events.{name}": getattr(vulcan_events, name) for name in vulcan_events.__all__}
    for name, value in vars(vulcan_events.workload).items():
        if inspect.isclass(value) and str(getattr(value, "type", "")).startswith("workload."):
            public[f"vulcan_events.workload.{name}"] = value

    found = {}
    for name, value in public.items():
        if inspect.isclass(value):
            found |= _class(name, value)
        else:
            found[name] = _function(value)
    # Some attributes are only on instances.
    with vulcan.Client() as client, client.sandbox() as sandbox:
        instances = {"Client": client, "Sandbox": sandbox, "AsyncClient": vulcan.AsyncClient()}
        instances["ApiError"] = vulcan.ApiError("refused")
        for name, instance in instances.items():
            found = _attributes(f"vulcan.{name}", instance) | found
    return found


def _class(name, cls):
    found = {name: {"bases": {base.__name__: {} for base in cls.__mro__[1:] if _is_public_base(base)}}}
    # Users build neither the models nor the sandboxes.
    if inspect.isfunction(cls.__init__) and not name.endswith("Sandbox"):
        found[name] |= _function(cls.__init__)
    if hasattr(cls, "_fields"):
        found[name]["parameters"] = {"type": "object", "positional": list(cls._fields)}
    found |= _members(name, cls)
    return found | {f"{name}.{field}": {"gives": schema} for field, schema in _fields(cls).items()}


def _is_public_base(base):
    return base.__name__ in vulcan.__all__ or (base.__module__ == "builtins" and base is not object)


def _members(name, cls):
    """Leaves out what the class inherits from Python's own types, which differs between versions of Python."""
    found = {}
    for owner in reversed(cls.__mro__):
        if not owner.__module__.startswith("vulcan"):
            continue
        for member in vars(owner):
            if member.startswith("_") and member not in _PROTOCOL_METHODS:
                continue
            value = getattr(cls, member)
            if member in _PROTOCOL_METHODS:
                found[f"{name}.{member}"] = {}
            elif isinstance(value, property):
                found[f"{name}.{member}"] = {"gives": _function(value.fget)["gives"]}
            elif inspect.isfunction(value):
                found[f"{name}.{member}"] = _function(value)
            else:
                found[f"{name}.{member}"] = {}
    return found


def _attributes(name, instance):
    found = {}
    for attribute in dir(instance):
        if attribute.startswith("_") or hasattr(Exception, attribute):
            continue
        found[f"{name}.{attribute}"] = {}
        value = getattr(instance, attribute)
        if type(value).__module__.startswith("vulcan") and type(value).__name__ not in vulcan.__all__:
            found |= _members(f"{name}.{attribute}", type(value))
    return found


def _fields(cls):
    if issubclass(cls, msgspec.Struct):
        return {field.name: _annotation(field.type) for field in msgspec.structs.fields(cls)}
    if dataclasses.is_dataclass(cls) or hasattr(cls, "_fields"):
        return {name: _annotation(hint) for name, hint in typing.get_type_hints(cls).items()}
    return {}


def _function(function):
    hints = typing.get_type_hints(function)
    properties, required, positional = {}, [], []
    for name, parameter in inspect.signature(function).parameters.items():
        hint = hints.get(name, typing.Any)
        if name == "self" or parameter.kind is parameter.VAR_POSITIONAL:
            continue
        if parameter.kind is parameter.VAR_KEYWORD:
            if typing.get_origin(hint) is typing.Unpack:
                options = typing.get_type_hints(typing.get_args(hint)[0])
                properties |= {option: _annotation(each) for option, each in options.items()}
            continue
        properties[name] = _annotation(hint)
        if parameter.default is parameter.empty:
            required.append(name)
        elif parameter.default is None or isinstance(parameter.default, _PLAIN_VALUES):
            properties[name]["default"] = parameter.default
        if parameter.kind is not parameter.KEYWORD_ONLY:
            positional.append(name)
    parameters = {"type": "object", "properties": properties, "required": required, "positional": positional}
    return {"parameters": parameters, "gives": _annotation(hints.get("return", typing.Any))}


def _annotation(hint):
    """Names no module and no internal class, so that code can move and be renamed."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        return _annotation(arguments[0])
    if origin in (typing.Union, types.UnionType):
        return {"anyOf": [_annotation(each) for each in arguments]}
    if origin is typing.Literal:
        return {"type": type(arguments[0]).__name__, "enum": list(arguments)}
    if origin in _STREAMS:
        return {"type": "stream", "items": _annotation(arguments[0])}
    if origin in (dict, collections.abc.Mapping):
        return {"type": origin.__name__, "additionalProperties": _annotation(arguments[1])}
    if origin is collections.abc.Callable:
        return {"type": origin.__name__}
    if inspect.isclass(origin):
        return {"type": origin.__name__, "items": _annotation(arguments[0])}
    if hint is typing.Any or not inspect.isclass(hint):
        return {}
    if not hint.__module__.startswith("vulcan") or hint.__name__ in (*vulcan.__all__, *vulcan_events.__all__):
        return {"type": hint.__name__}
    if fields := _fields(hint):
        return {"type": "object", "properties": fields}
    return {}


if __name__ == "__main__":
    [entry_point] = metadata.entry_points(group="console_scripts", name="vulcan")
    print(json.dumps({"commands": commands(entry_point.load()), "settings": settings(), "python": python_names()}))
