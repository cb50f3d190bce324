import itertools
import json

import msgspec
import pytest

from tests.support.facts import NOW, after, event_of, submitted
from vulcan_events import workload as model
from vulcan_events.envelope import decode_event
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

FAILURE = Result(reason="exit", exit_code=1)


def running():
    return after(submitted(), Started(1, "n1"))


def test_every_history_together_makes_exactly_the_specified_transitions():
    facts = [submitted(), Queued(), KillRequested()]
    for n in range(3):
        facts += [Started(n, "n1"), Lost(n, ""), Completed(n, Result()), Failed(n, FAILURE), Killed(n, Result())]
    frontier = [after(submitted()), after(submitted(held=True))]
    seen = set()
    for _ in range(5):
        reached = []
        for state, fact in itertools.product(frontier, facts):
            evolved = model.KIND.apply(state, event_of(fact))
            if evolved is not state:
                seen.add((state.status, evolved.status))
                reached.append(evolved)
        frontier = reached
    assert {(old, new) for old, new in seen if old != new} == {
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
        after(held.claim("n1"), state=held)
    assert after(model.start(held), held.claim("n1"), state=held).status == "running"


@pytest.mark.parametrize("state", [after(submitted()), running(), after(submitted(held=True), Killed(0, Result()))])
def test_only_a_held_workload_can_be_started(state):
    with pytest.raises(Refused, match="only a held workload"):
        model.start(state)


def test_a_claimed_workload_cannot_be_claimed_again():
    with pytest.raises(Refused):
        after(running().claim("n2"), state=running())


def test_a_workload_stays_running_between_attempts_and_the_old_one_is_fenced():
    between = after(running().lose(1, "gone", 7), state=running())
    assert (between.status, between.ready, between.result.output_sequence) == ("running", True, 7)
    second = after(between.claim("n2"), state=between)
    with pytest.raises(Refused, match="no longer holds"):
        model.finish(second, 1, Result())


def test_a_lost_workload_runs_three_more_times_and_then_fails():
    state = after(submitted())
    while not state.finished:
        state = after(state.claim("n1"), state=state)
        state = after(state.lose(state.attempt, "gone", 0), state=state)
    assert (state.status, state.attempt, state.result.reason) == ("failed", 4, "lost")


def fail_first_attempt(workload):
    return model.finish(workload, 1, FAILURE)


def lose_first_attempt(workload):
    return workload.lose(1, "gone", output_sequence=0)


@pytest.mark.parametrize("end", [fail_first_attempt, lose_first_attempt])
def test_once_a_kill_is_requested_any_ending_is_a_kill(end):
    asked = after(model.kill(running()), state=running())
    assert asked.status == "running"
    assert model.kill(asked) is None
    ended = after(end(asked), state=asked)
    assert (ended.status, ended.result.reason) == ("killed", None)


@pytest.mark.parametrize(("backoff", "pauses"), [("fixed", [2, 2, 2]), ("exponential", [2, 4, 8])])
def test_a_failure_is_retried_with_backoff_and_a_loss_uses_up_no_attempt(backoff, pauses):
    state = after(submitted(retry=Retry(max_attempts=4, backoff=backoff, delay_s=2)), Started(1, "n1"), Lost(1, "", 0))
    seen = []
    while not state.finished:
        state = after(state.claim("n1"), state=state)
        least, most = (model.report(state, state.attempt, FAILURE, NOW, jitter) for jitter in (0, 1))
        if isinstance(least, Retrying):
            seen.append((least.not_before - NOW).total_seconds())
            assert most.not_before - NOW == (least.not_before - NOW) * 1.25
        state = after(least, state=state)
    assert seen == pauses
    assert (state.status, state.attempt) == ("failed", 5)


def test_success_a_compile_error_and_an_unwanted_loss_are_not_retried():
    state = after(submitted(retry=Retry(max_attempts=9, on_lost=False)), Started(1, "n1"))
    assert isinstance(model.report(state, 1, Result(), NOW, 0), Completed)
    assert isinstance(model.report(state, 1, Result(reason="compile"), NOW, 0), Failed)
    assert state.lose(1, "gone", 0).result.reason == "lost"


def test_readers_pass_over_unknown_types_and_fields():
    raw = json.loads(msgspec.json.encode(event_of(Started(1, "n1"))))
    queued = after(submitted())
    extended = raw | {"colour": "red", "data": raw["data"] | {"rack": 4}}
    assert model.KIND.apply(queued, decode_event(json.dumps(extended).encode())).status == "running"
    for change in ({"type": "workload.paused"}, {"version": 99}, {"data": []}):
        assert model.KIND.apply(queued, decode_event(json.dumps(raw | change).encode())) is queued
