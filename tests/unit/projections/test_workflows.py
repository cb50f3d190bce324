import json

import msgspec
import pytest
from msgspec.structs import replace

from tests.support.facts import event_of
from vulcan_events.envelope import Recorded
from vulcan_events.workflow import facts, records
from vulcan_projections import workflows

HEADER = facts.Header(settings=records.Settings(name="build"), owner="ada", is_hidden=True)


def with_fields_reversed(event):
    data = json.loads(bytes(event.data), object_pairs_hook=lambda pairs: dict(reversed(pairs)))
    return replace(event, data=msgspec.Raw(json.dumps(data, indent=1).encode()))


def test_the_order_of_an_events_fields_makes_no_difference():
    event = event_of(facts.Progressed(header=HEADER, deleted={"files": [1]}), "7")
    reordered = with_fields_reversed(event)
    assert workflows.changes_header(reordered)
    projected = workflows.project([Recorded(1, reordered)])
    assert projected == workflows.project([Recorded(1, event)])
    assert projected.topics == {("acme", workflows.header_topic(7))}


@pytest.mark.parametrize("fact", [facts.Progressed(put={"header": []}), facts.Staged(0, '{"header": {}}')])
def test_an_event_that_only_mentions_a_header_changes_none(fact):
    event = event_of(fact, "7")
    assert not workflows.changes_header(event)
    assert workflows.project([Recorded(1, event)]).topics == set()
