from datetime import timedelta

import pytest

from tests.support.facts import NOW, after, deployed
from vulcan.catalog.diagnostics import diagnose
from vulcan_events import service as model
from vulcan_events.aggregate import Refused
from vulcan_events.workload import Result

FAILURE = Result(reason="exit", exit_code=1)


def running(state=None):
    """Return this service, or a new one, after a node has claimed its next instance."""
    state = state or after(deployed())
    return after(state.claim("n1"), state=state)


def fail_until_the_last_restart():
    """Return a service whose next failure is one too many, and the pauses before its restarts so far."""
    state = running()
    pauses = []
    while True:
        fact = state.report(state.attempt, FAILURE, NOW, jitter=0)
        if not isinstance(fact, model.Restarting):
            return state, pauses
        pauses.append((fact.not_before - NOW).total_seconds())
        state = running(after(fact, state=state))


def test_five_restarts_come_after_pauses_that_double():
    _, pauses = fail_until_the_last_restart()
    assert pauses == [0.2, 0.4, 0.8, 1.6, 3.2]


def test_the_sixth_failure_within_a_minute_is_a_crash_and_a_later_one_is_not():
    state, _ = fail_until_the_last_restart()
    at_once = state.report(state.attempt, FAILURE, NOW, jitter=0)
    a_minute_later = state.report(state.attempt, FAILURE, NOW + timedelta(seconds=60), jitter=0)
    assert after(at_once, state=state).status == "crashed"
    assert isinstance(a_minute_later, model.Restarting)


def test_losing_its_node_never_counts_as_a_crash():
    state = running()
    for _ in range(9):
        state = running(after(state.lose(state.attempt, "gone", 0), state=state))
    assert (state.status, state.restarts) == ("running", 0)


def lose_first_instance(service):
    return service.lose(1, "gone", output_sequence=0)


def fail_first_instance(service):
    return service.report(1, FAILURE, NOW, jitter=0)


@pytest.mark.parametrize("end", [lose_first_instance, fail_first_instance])
def test_however_a_terminating_service_ends_it_is_deleted_and_its_old_node_stays_fenced(end):
    terminating = after(running().delete(5000), state=running())
    again = running(after(end(terminating), deployed(), state=terminating))
    assert (again.attempt, again.version) == (2, 1)
    with pytest.raises(Refused):
        end(again)


def test_an_update_waits_for_the_old_instance_to_end():
    updated = after(model.Updated(deployed().release), state=running())
    assert updated.stop_requested
    assert not updated.ready
    replaced = after(updated.report(1, Result(), NOW, 0), state=updated)
    assert not replaced.stop_requested
    assert replaced.ready
    assert replaced.version == 2


@pytest.mark.parametrize(
    ("printed", "summary"),
    [
        (
            "Sorry: IndentationError: unexpected indent (main.py, line 2)",
            "Line 2: IndentationError: unexpected indent (main.py, line 2)",
        ),
        ("# program\n./lib/a.go:7:2: undefined: x\n./main.go:1:1: other", "Line 7: undefined: x"),
        (
            'main.py:1: SyntaxWarning: "is" with a literal\n  x = 1 is 1\n  File "main.py", line 4\nSyntaxError: no',
            "Line 4: SyntaxError: no",
        ),
        ("bash: line 2: warning: here-document\nbash: line 4: syntax error", "Line 4: syntax error"),
        ("warning: one\n\nmore\n  main.ex:2\n\n    error: undefined\n    └─ main.ex:4:5: A.f/1", "Line 4: undefined"),
        ("something else\nand more", "something else"),
    ],
)
def test_a_compilers_message_gives_a_line_where_it_has_one(printed, summary):
    assert diagnose(printed).summary == summary
