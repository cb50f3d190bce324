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
    facts = [fact for fact in fact_types() if fact.type.partition(".")[0] in KINDS]
    events = {f"{fact.type}.v{fact.version}.json": _of_event(fact) for fact in facts}
    return events | {"chunk.v1.json": _DIALECT | msgspec.json.schema(Chunk)}


def _of_event(fact: type[Fact]) -> dict[str, Any]:
    (_, data), definitions = msgspec.json.schema_components([Event, fact])
    envelope: dict[str, Any] = definitions.pop("Event")
    envelope["properties"] |= {"type": {"const": fact.type}, "version": {"const": fact.version}, "data": data}
    return _DIALECT | envelope | {"title": fact.type, "$defs": definitions}


if __name__ == "__main__":
    for name, schema in schemas().items():
        Path(sys.argv[1], name).write_text(json.dumps(schema, indent=1) + "\n")
