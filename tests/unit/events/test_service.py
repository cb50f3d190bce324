from datetime import timedelta

import pytest

from tests.support.facts import NOW, after, deployed
from vulcan.catalog.diagnostics import diagnose
from vulcan_events import service as model
from vulcan_events.aggregate import Refused
from vulcan_events.workload import Result

FAILURE = Result(reason="exit", exit_code=1)


def running(state=None):
    state = state or after(deployed())
    return after(state.claim("n1"), state=state)


def test_the_sixth_failure_within_a_minute_is_a_crash_and_a_later_one_is_not():
    state, pauses = running(), []
    while isinstance(fact := state.report(state.attempt, FAILURE, NOW, 0), model.Restarting):
        pauses.append((fact.not_before - NOW).total_seconds())
        state = running(after(fact, state=state))
    assert (pauses, after(fact, state=state).status) == ([0.2, 0.4, 0.8, 1.6, 3.2], "crashed")
    assert isinstance(state.report(state.attempt, FAILURE, NOW + timedelta(seconds=60), 0), model.Restarting)


def test_losing_its_node_never_counts_as_a_crash():
    state = running()
    for _ in range(9):
        state = running(after(state.lose(state.attempt, "gone", 0), state=state))
    assert (state.status, state.restarts) == ("running", 0)


@pytest.mark.parametrize("end", [lambda s: s.lose(1, "gone", 0), lambda s: s.report(1, FAILURE, NOW, 0)])
def test_however_a_terminating_service_ends_it_is_deleted_and_its_old_node_stays_fenced(end):
    terminating = after(running().delete(5000), state=running())
    again = running(after(end(terminating), deployed(), state=terminating))
    assert (again.attempt, again.version) == (2, 1)
    with pytest.raises(Refused):
        end(again)


def test_an_update_waits_for_the_old_instance_to_end():
    updated = after(model.Updated(deployed().release), state=running())
    assert (updated.stop_requested, updated.ready) == (True, False)
    replaced = after(updated.report(1, Result(), NOW, 0), state=updated)
    assert (replaced.stop_requested, replaced.ready, replaced.version) == (False, True, 2)


@pytest.mark.parametrize(
    ("printed", "summary"),
    [
        (
            "Sorry: IndentationError: unexpected indent (main.py, line 2)",
            "Line 2: IndentationError: unexpected indent (main.py, line 2)",
        ),
        ("# program\n./lib/a.go:7:2: undefined: x\n./main.go:1:1: other", "Line 7: undefined: x"),
        ("something else\nand more", "something else"),
    ],
)
def test_a_compilers_message_gives_a_line_where_it_has_one(printed, summary):
    assert diagnose(printed).summary == summary
