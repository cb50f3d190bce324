import itertools
import json
from pathlib import Path

import jsonschema
import msgspec
import pytest

from tests.support.facts import NOW, after, event_of, submitted
from vulcan_events import workload as model
from vulcan_events.content import to_bytes
from vulcan_events.envelope import decode_event, known_types
from vulcan_events.kinds import KINDS
from vulcan_events.output import decode_chunk
from vulcan_events.schemas import schemas
from vulcan_events.workload import (
    Completed,
    Failed,
    Killed,
    KillRequested,
    Lost,
    Queued,
    Refused,
    Result,
    Retry,
    Retrying,
    Started,
)

FIXTURES = Path(__file__).parents[2] / "fixtures"
FAILURE = Result(reason="exit", exit_code=1)


def running():
    return after(submitted(), Started(1, "n1"))


def test_every_history_together_makes_exactly_the_specified_transitions():
    facts = [submitted(), Queued(), KillRequested()]
    for n in range(3):
        facts += [Started(n, "n1"), Lost(n, ""), Completed(n, Result()), Failed(n, FAILURE), Killed(n, Result())]
    frontier, seen = [after(submitted()), after(submitted(held=True))], set()
    for _ in range(5):
        reached = []
        for state, fact in itertools.product(frontier, facts):
            if (evolved := model.KIND.apply(state, event_of(fact))) is not state:
                seen.add((state.status, evolved.status))
                reached.append(evolved)
        frontier = reached
    assert {(a, b) for a, b in seen if a != b} == {
        ("pending", "running"),
        ("pending", "failed"),
        ("pending", "killed"),
        ("running", "completed"),
        ("running", "failed"),
        ("running", "killed"),
    }


def test_a_held_workload_cannot_be_claimed_until_it_is_started():
    held = after(submitted(held=True))
    with pytest.raises(Refused):
        after(model.Workload.claim(held, "n1"), state=held)
    assert after(model.start(held), model.Workload.claim(held, "n1"), state=held).status == "running"


@pytest.mark.parametrize("state", [after(submitted()), running(), after(submitted(held=True), Killed(0, Result()))])
def test_only_a_held_workload_can_be_started(state):
    with pytest.raises(Refused, match="only a held workload"):
        model.start(state)


def test_a_claimed_workload_cannot_be_claimed_again():
    with pytest.raises(Refused):
        after(model.Workload.claim(running(), "n2"), state=running())


def test_a_workload_stays_running_between_attempts_and_the_old_one_is_fenced():
    between = after(model.Workload.lose(running(), 1, "gone", 7), state=running())
    assert (between.status, between.ready, between.result.output_sequence) == ("running", True, 7)
    second = after(model.Workload.claim(between, "n2"), state=between)
    with pytest.raises(Refused, match="no longer holds"):
        model.finish(second, 1, Result())


def test_a_lost_workload_runs_three_more_times_and_then_fails():
    state = after(submitted())
    while not state.finished:
        state = after(model.Workload.claim(state, "n1"), state=state)
        state = after(model.Workload.lose(state, state.attempt, "gone", 0), state=state)
    assert (state.status, state.attempt, state.result.reason) == ("failed", 4, "lost")


@pytest.mark.parametrize("end", [lambda w: model.finish(w, 1, FAILURE), lambda w: model.Workload.lose(w, 1, "gone", 0)])
def test_once_a_kill_is_requested_any_ending_is_a_kill(end):
    asked = after(model.kill(running()), state=running())
    assert (asked.status, model.kill(asked)) == ("running", None)
    ended = after(end(asked), state=asked)
    assert (ended.status, ended.result.reason) == ("killed", None)


@pytest.mark.parametrize(("backoff", "pauses"), [("fixed", [2, 2, 2]), ("exponential", [2, 4, 8])])
def test_a_failure_is_retried_with_backoff_and_a_loss_uses_up_no_attempt(backoff, pauses):
    state = after(submitted(retry=Retry(max_attempts=4, backoff=backoff, delay_s=2)), Started(1, "n1"), Lost(1, "", 0))
    seen = []
    while not state.finished:
        state = after(model.Workload.claim(state, "n1"), state=state)
        least, most = (model.report(state, state.attempt, FAILURE, NOW, jitter) for jitter in (0, 1))
        if isinstance(least, Retrying):
            seen.append((least.not_before - NOW).total_seconds())
            assert most.not_before - NOW == (least.not_before - NOW) * 1.25
        state = after(least, state=state)
    assert (seen, state.status, state.attempt) == (pauses, "failed", 5)


def test_success_a_compile_error_and_an_unwanted_loss_are_not_retried():
    state = after(submitted(retry=Retry(max_attempts=9, on_lost=False)), Started(1, "n1"))
    assert isinstance(model.report(state, 1, Result(), NOW, 0), Completed)
    assert isinstance(model.report(state, 1, Result(reason="compile"), NOW, 0), Failed)
    assert model.Workload.lose(state, 1, "gone", 0).result.reason == "lost"


def test_readers_pass_over_unknown_types_and_fields():
    raw = json.loads(msgspec.json.encode(event_of(Started(1, "n1"))))
    queued = after(submitted())
    extended = raw | {"colour": "red", "data": raw["data"] | {"rack": 4}}
    assert model.KIND.apply(queued, decode_event(json.dumps(extended).encode())).status == "running"
    for change in ({"type": "workload.paused"}, {"version": 99}, {"data": []}):
        assert model.KIND.apply(queued, decode_event(json.dumps(raw | change).encode())) is queued


def test_the_stored_form_of_every_event_type_still_loads():
    states = {}
    events = []
    for number in (1, 2):
        lines = (FIXTURES / f"events-v{number}.jsonl").read_bytes().splitlines()
        events += (of_format := list(map(decode_event, lines)))
        assert {event.fact().since_format for event in of_format} == {number}
    for event in events:
        key = event.kind, event.aggregate
        states[key] = KINDS[event.kind].evolve(states.get(key), event, event.fact())
    assert sorted({event.type for event in events}) == known_types()
    ends = [(each.status, each.attempt) for each in states.values() if isinstance(each, model.Workload)]
    assert ends[:3] == [("completed", 1), ("failed", 2), ("killed", 2)]


def test_the_published_schemas_are_current_and_describe_the_stored_forms():
    published = {path.name: json.loads(path.read_text()) for path in (FIXTURES / "../../docs/schemas").iterdir()}
    assert published == json.loads(json.dumps(schemas())), "run: python -m vulcan_events.schemas docs/schemas"
    for event in map(json.loads, (FIXTURES / "events-v1.jsonl").read_text().splitlines()):
        jsonschema.validate(event, published[f"{event['type']}.v1.json"])
    jsonschema.validate(json.loads((FIXTURES / "chunk-v1.json").read_text()), published["chunk.v1.json"])


def test_the_stored_form_of_output_still_loads():
    chunk = decode_chunk((FIXTURES / "chunk-v1.json").read_bytes())
    assert [(part.stream, to_bytes(part.data)) for part in chunk.parts] == [("stdout", b"hi\n"), ("stderr", b"\xff")]
