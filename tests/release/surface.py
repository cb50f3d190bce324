"""Describes the public surface of an installed Vulcan as plain values, for `compatibility.py` to compare."""

import asyncio
import json
import re
import subprocess
from pathlib import Path

import mcp

from tests.release import probes
from tests.support.server import Server, environment

_INTROSPECTION = Path(__file__).with_name("introspection.py")
_PROSE = ("title", "description", "$schema", "$defs")


def describe(vulcan, directory):
    python = vulcan.with_name("python")
    with Server(directory) as server:
        variables = environment(directory, url=server.url)
        return {
            "routes": routes(server.get("/openapi.json")),
            "probes": probes.observe(server),
            "tools": asyncio.run(_tools(vulcan, variables)),
            "events": _events(python, directory / "schemas"),
            **json.loads(subprocess.check_output([python, "-I", _INTROSPECTION], env=variables)),
        }


def routes(document):
    """A path's parameters lose their names, which no client sends."""
    return {
        f"{method.upper()} {re.sub(r'{[^}]*}', '{}', path)}": _operation(operation, document)
        for path, operations in document["paths"].items()
        for method, operation in operations.items()
    }


def _operation(operation, document):
    def by_media_type(holder):
        content = holder.get("content", {})
        return {media_type: _inlined(each.get("schema", {}), document) for media_type, each in content.items()}

    parameters = {f"{each['in']} {each['name']}": each for each in operation["parameters"] if each["in"] != "path"}
    return {
        "is_public": not operation["security"],
        "parameters": {
            "type": "object",
            "properties": {name: _inlined(each["schema"], document) for name, each in parameters.items()},
            "required": [name for name, each in parameters.items() if each["required"]],
        },
        "body": by_media_type(operation.get("requestBody", {})),
        "answers": {status: by_media_type(answer) for status, answer in operation["responses"].items()},
    }


async def _tools(vulcan, variables):
    async with mcp.Client(mcp.StdioServerParameters(command=str(vulcan), args=["mcp"], env=variables)) as agent:
        listed = await agent.list_tools()
    return {tool.name: _inlined(tool.input_schema, tool.input_schema) for tool in listed.tools}


def _events(python, directory):
    directory.mkdir()
    subprocess.run([python, "-I", "-m", "vulcan_events.schemas", directory], check=True)
    schemas = {path.stem: json.loads(path.read_text()) for path in directory.iterdir()}
    return {name: _inlined(schema, schema) for name, schema in schemas.items()}


def _inlined(schema, document):
    """Returns the schema without its prose, and with what its references stand for, so that no type's name is kept."""
    if not isinstance(schema, dict):
        return schema
    result = {}
    for keyword, value in schema.items():
        if keyword == "$ref":
            target = document
            for step in value.split("/")[1:]:
                target = target[step]
            result |= _inlined(target, document)
        elif keyword == "properties":
            result[keyword] = {name: _inlined(each, document) for name, each in value.items()}
        elif keyword in ("anyOf", "oneOf", "prefixItems"):
            result[keyword] = [_inlined(each, document) for each in value]
        elif keyword in ("items", "additionalProperties", "propertyNames"):
            result[keyword] = _inlined(value, document)
        elif keyword not in (*_PROSE, "discriminator"):
            result[keyword] = value
    return result
