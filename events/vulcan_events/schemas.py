"""JSON Schemas of the stored formats. `python -m vulcan_events.schemas DIRECTORY` writes them."""

import json
import sys
from pathlib import Path
from typing import Any

import msgspec

from vulcan_events.envelope import Event, Fact, fact_types
from vulcan_events.kinds import KINDS
from vulcan_events.output import Chunk

_DIALECT = {"$schema": "https://json-schema.org/draft/2020-12/schema"}


def schemas() -> dict[str, dict[str, Any]]:
    """Return the schema of each event type and of the output chunk, by file name."""
    by_file_name = {}
    for fact in fact_types():
        kind, _, _ = fact.type.partition(".")
        if kind in KINDS:
            by_file_name[f"{fact.type}.v{fact.version}.json"] = _event_schema(fact)
    by_file_name["chunk.v1.json"] = _DIALECT | msgspec.json.schema(Chunk)
    return by_file_name


def _event_schema(fact: type[Fact]) -> dict[str, Any]:
    """Return the envelope's schema, narrowed to the events whose `data` is this fact."""
    (_, data), definitions = msgspec.json.schema_components([Event, fact])
    envelope: dict[str, Any] = definitions.pop("Event")
    envelope["properties"] |= {"type": {"const": fact.type}, "version": {"const": fact.version}, "data": data}
    return _DIALECT | envelope | {"title": fact.type, "$defs": definitions}


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(sys.argv[1], name).write_text(json.dumps(schema, indent=1) + "\n")
