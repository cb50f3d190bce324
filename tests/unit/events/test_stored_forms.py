"""What any release has stored must still load, and the published schemas must describe it."""

import json
from pathlib import Path

import jsonschema
import pytest

from vulcan_events.content import to_bytes
from vulcan_events.envelope import decode_event, known_types
from vulcan_events.kinds import KINDS
from vulcan_events.output import decode_chunk
from vulcan_events.schemas import schemas
from vulcan_events.workload import Workload

FIXTURES = Path(__file__).parents[2] / "fixtures"
PUBLISHED = Path(__file__).parents[3] / "docs" / "schemas"
FORMATS = (1, 2)


def events_of_format(number):
    lines = (FIXTURES / f"events-v{number}.jsonl").read_bytes().splitlines()
    return [decode_event(line) for line in lines]


def stored_events():
    return [event for number in FORMATS for event in events_of_format(number)]


def published_schemas():
    return {path.name: json.loads(path.read_text()) for path in PUBLISHED.iterdir()}


@pytest.mark.parametrize("number", FORMATS)
def test_a_fact_names_the_format_that_introduced_it(number):
    earlier_types = {event.type for earlier in range(1, number) for event in events_of_format(earlier)}
    introduced = [event for event in events_of_format(number) if event.type not in earlier_types]
    assert {event.fact().since_format for event in introduced} == {number}


def test_every_event_type_has_a_stored_example():
    assert sorted({event.type for event in stored_events()}) == known_types()


def test_the_stored_form_of_every_event_type_still_loads():
    states = {}
    for event in stored_events():
        key = (event.kind, event.aggregate)
        states[key] = KINDS[event.kind].evolve(states.get(key), event, event.fact())
    ends = [(state.status, state.attempt) for state in states.values() if isinstance(state, Workload)]
    assert ends[:3] == [("completed", 1), ("failed", 2), ("killed", 2)]


def test_the_stored_form_of_output_still_loads():
    chunk = decode_chunk((FIXTURES / "chunk-v1.json").read_bytes())
    assert [(part.stream, to_bytes(part.data)) for part in chunk.parts] == [("stdout", b"hi\n"), ("stderr", b"\xff")]


def test_the_published_schemas_are_current():
    assert published_schemas() == json.loads(json.dumps(schemas())), "run: python -m vulcan_events.schemas docs/schemas"


def test_the_published_schemas_describe_the_stored_forms():
    published = published_schemas()
    for line in (FIXTURES / "events-v1.jsonl").read_text().splitlines():
        event = json.loads(line)
        jsonschema.validate(event, published[f"{event['type']}.v1.json"])
    jsonschema.validate(json.loads((FIXTURES / "chunk-v1.json").read_text()), published["chunk.v1.json"])
