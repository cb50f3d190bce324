"""The graph's rules and indexes, against a plain recount after random commands."""

import contextlib
from datetime import UTC, datetime

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vulcan.workflows import sweeps
from vulcan_events.aggregate import Refused
from vulcan_events.workflow import Workflow, facts, graph, records, units
from vulcan_events.workflow.draft import Draft
from vulcan_events.workflow.state import FINISHED


def change(workflow, work, *arguments, **options):
    """By way of the wire, as a real change goes."""
    done = work(draft := Draft(workflow), *arguments, **options)
    for piece in facts.in_pieces(draft.fact(facts.Edited) or facts.Edited()):
        piece = msgspec.json.decode(msgspec.json.encode(piece), type=type(piece))
        workflow.stage(piece) if isinstance(piece, facts.Staged) else workflow.apply(piece)
    return done


def empty(**fields):
    return Workflow("t", 0, facts.Header(settings=records.Settings(name="w", **fields), owner=""), datetime.now(UTC))


def add_job(workflow, **fields):
    return change(workflow, Draft.add, "jobs", records.Job(**{"name": "j", "command": ""} | fields)).id


def end(draft, job_id, code):
    graph.complete(
        draft, records.Result(job_id=job_id, run_id=0, status="completed", return_code=code, completion_time="")
    )


COMMANDS = {
    "succeed": lambda draft, job: end(draft, job, 0),
    "fail": lambda draft, job: end(draft, job, 1),
    "claim": lambda draft, job: graph.move(draft, job, "pending"),
    "retry": lambda draft, job: graph.retry(draft, job, 5),
    "delete": lambda draft, job: graph.remove(draft, "jobs", {job}),
    "initialize": lambda draft, _: graph.initialize(draft),
    "again": lambda draft, job: graph.initialize(draft, only_uninitialized=True, again=[job]),
}
JOBS = st.lists(st.tuples(st.sets(st.integers(0, 7), max_size=3), st.booleans(), st.booleans()), min_size=1, max_size=8)


@settings(max_examples=300)
@given(JOBS, st.lists(st.tuples(st.sampled_from(sorted(COMMANDS)), st.integers(0, 7)), max_size=30))
def test_no_job_is_ready_early_or_blocked_for_ever(shape, commands):
    workflow, ids, files, upstream = empty(), [], [], {}
    for earlier, by_file, cancels in shape:
        earlier = [each for each in earlier if each < len(ids)]
        files.append(change(workflow, Draft.add, "files", records.File(name="f", path="f")).id)
        field, known = ("input_file_ids", files) if by_file else ("depends_on_job_ids", ids)
        links = {field: tuple(known[each] for each in earlier), "output_file_ids": (files[-1],)}
        ids.append(add_job(workflow, cancel_on_blocking_job_failure=cancels, **links))
        upstream[ids[-1]] = [ids[each] for each in earlier]
    change(workflow, graph.initialize)
    for name, at in commands:
        if (job_id := ids[at % len(ids)]) in workflow.jobs:
            with contextlib.suppress(Refused):
                change(workflow, COMMANDS[name], job_id)
        for job_id, status in workflow.status.items():
            unfinished = [each for each in upstream[job_id] if workflow.status.get(each, "completed") not in FINISHED]
            assert workflow.waiting[job_id] == len(unfinished)
            assert status != ("ready" if unfinished else "blocked"), (job_id, workflow.status)
        assert set(workflow.ready()) == {job_id for job_id, status in workflow.status.items() if status == "ready"}


def test_claims_go_by_priority_and_by_what_fits_together():
    workflow = empty()
    needs = change(workflow, Draft.add, "resource_requirements", records.Requirements(name="r", num_cpus=3)).id
    small, first, _ = (
        add_job(workflow),
        *(add_job(workflow, priority=p, resource_requirements_id=needs) for p in (9, 5)),
    )
    change(workflow, graph.initialize)
    free = graph.Capacity(num_cpus=4, memory_gb=1)
    assert list(graph.fitting(Draft(workflow), free, strict_scheduler=False)) == [first, small]


def test_an_undecided_failure_holds_its_dependents_back():
    workflow = empty(use_pending_failed=True)
    first = add_job(workflow)
    add_job(workflow, depends_on_job_ids=(first,))
    change(workflow, graph.initialize)
    change(workflow, end, first, 1)
    assert list(workflow.status.values()) == ["pending_failed", "blocked"]
    change(workflow, graph.move, first, "failed")
    assert list(workflow.status.values()) == ["failed", "canceled"]


def test_pieces_that_no_event_followed_are_nothing():
    workflow, draft = empty(), Draft(empty())
    draft.add("jobs", records.Job(name="lost", command="#" * 900_000))
    for piece in facts.in_pieces(draft.fact(facts.Edited))[:-1]:
        workflow.stage(piece)
    add_job(workflow, name="kept", command="#" * 600_000)
    assert [job.name for job in workflow.jobs.values()] == ["kept"]


def test_units():
    assert [units.seconds(each) for each in ("PT30M", "P1DT2H", "P0DT0.5S", "P1W")] == [1800, 93600, 0.5, 604800]
    assert [units.size_bytes(each) for each in ("100k", "512m", "2g", "1.5 GiB", "7")] == [
        102400,
        2**29,
        2**31,
        3 * 2**29,
        7,
    ]
    for parse, text in ((units.seconds, "P"), (units.seconds, "PT"), (units.seconds, "30M"), (units.size_bytes, "-1m")):
        with pytest.raises(ValueError, match="is not"):
            parse(text)


def test_sweeps_fill_in_only_their_own_names():
    rows = list(sweeps.combinations({"n": "1:2", "rate": "0.1:0.3:0.2"}, "product"))
    filled = [sweeps.filled("{n:03d} {rate} ${n} {other}", row) for row in rows]
    assert filled == [f"{n} {rate} ${{n}} {{other}}" for n in ("001", "002") for rate in (0.1, 0.3)]
    assert list(sweeps.combinations({"a": [1, 2], "b": "['x', 'y']"}, "zip")) == [
        {"a": 1, "b": "x"},
        {"a": 2, "b": "y"},
    ]
