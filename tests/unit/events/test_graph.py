"""The graph's rules and indexes, against a plain recount after random commands."""

import contextlib
import random
from datetime import UTC, datetime

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from vulcan_events.aggregate import Refused
from vulcan_events.workflow import Workflow, facts, graph, pieces, records, sizes, units
from vulcan_events.workflow.draft import Draft, OutOfSteps
from vulcan_events.workflow.sorting import first_in_order
from vulcan_events.workflow.state import FINISHED


def change(workflow, work, *arguments, **options):
    """By way of the wire, as a real change goes."""
    done = work(draft := Draft(workflow), *arguments, **options)
    for piece in pieces.in_pieces(draft.fact(facts.Edited) or facts.Edited()):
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
    for piece in list(pieces.in_pieces(draft.fact(facts.Edited)))[:-1]:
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


LINKS = st.tuples(*[st.lists(st.integers(0, 3), max_size=3)] * 3)


@settings(max_examples=200)
@given(st.lists(st.lists(st.tuples(st.integers(0, 5), st.none() | LINKS, st.booleans()), max_size=3), max_size=8))
def test_the_counts_of_dependencies_and_of_weight_stay_true_through_any_edits(changes):
    workflow = empty()
    files = [change(workflow, Draft.add, "files", records.File(name="f", path="f")).id for _ in range(4)]
    ids = [add_job(workflow) for _ in range(6)]

    def edit(draft, edits):
        for at, links, finished in edits:
            if (job := workflow.jobs.get(ids[at])) and links:
                named = tuple(ids[each] for each in links[0] if ids[each] in workflow.jobs)
                read, written = (tuple(files[each] for each in side) for side in links[1:])
                linked = replace(job, depends_on_job_ids=named, input_file_ids=read, output_file_ids=written)
                draft.store("jobs", linked)
                draft.set_status(job.id, "completed" if finished else "uninitialized")
        draft.delete("jobs", [ids[at] for at, links, _ in edits if not links])

    for edits in changes:
        change(workflow, edit, edits)
        count = 0
        for job in workflow.jobs.values():
            others = [each for each in workflow.jobs.values() if each is not job]
            implied = [each.id for each in others for _ in set(each.outputs) & set(job.inputs)]
            upstream = [*job.depends_on_job_ids, *implied]
            assert sorted(workflow.upstream(job.id)) == sorted(upstream)
            assert workflow.waiting[job.id] == sum(workflow.status[each] not in FINISHED for each in upstream)
            count += len(upstream)
        assert workflow.links.count == count
        held = [each for kind in workflow.records.values() for each in kind.values()]
        assert workflow.weights.total() == sum(map(sizes.weigh, held))


def test_a_staged_change_is_one_json_text_and_reads_back_the_same():
    draft = Draft(empty())
    for number in range(3000):
        job = draft.add("jobs", records.Job(name=f"{number}", command='é😀"\\\n' * (number % 90)))
        draft.set_status(job.id, "ready")
        draft.attempts[job.id] = facts.Attempt(number=number)
    draft.add("user_data", records.UserData(name="d", data={"long": "😀" * 300_000, "numbers": [2**63, 0.1, None]}))
    whole, workflow = draft.fact(facts.Edited), empty()
    *staged, last = pieces.in_pieces(whole)
    as_released = msgspec.json.decode("".join(each.text for each in staged), type=facts.Edited)
    assert as_released == msgspec.json.decode(msgspec.json.encode(whole), type=facts.Edited)
    for piece in staged[:-1]:
        workflow.stage(piece)
    with pytest.raises(Refused, match="cannot be read"):
        workflow.apply(last)
    assert not workflow.size
    for piece in staged:
        workflow.stage(piece)
    workflow.apply(last)
    assert {kind: held for kind, held in workflow.records.items() if held} == {
        kind: held for kind, held in draft.put.items() if held
    }
    assert {each: workflow.attempt(each) for each in workflow.ready()} == draft.attempts


def test_a_draft_stops_before_work_that_is_too_long_for_it():
    workflow = empty()
    first, lone = add_job(workflow), add_job(workflow)
    for _ in range(300):
        add_job(workflow, depends_on_job_ids=(first,))
    change(workflow, graph.initialize)
    end(Draft(workflow, steps=200), lone, 0)
    with pytest.raises(OutOfSteps):
        end(Draft(workflow, steps=200), first, 0)


@pytest.mark.parametrize("shift", range(9))
def test_punctuation_inside_strings_is_not_counted_as_values(shift):
    text = " " * shift + '\\",[{\\' * 30_000
    assert sizes.weigh_values(msgspec.json.encode([text, {text: [1, 2]}])) == sizes.weigh_values(b'["",{"":[1,2]}]')


@pytest.mark.parametrize("reverse", [False, True])
@pytest.mark.parametrize("count", [0, 1, 2500, 30_000])
def test_sorting_in_steps_gives_the_order_of_sorted(count, reverse):
    items = random.Random(1).choices(range(5000), k=20_000)
    assert first_in_order(items, count, reverse=reverse) == sorted(items, reverse=reverse)[:count]


def test_the_copies_of_a_recovery_script_are_weighed():
    workflow, rules = empty(), [{"match_all_exit_codes": True, "recovery_script": "#" * 200_000}]
    handler = records.FailureHandler(name="h", rules=msgspec.json.encode(rules).decode())
    handler_id = change(workflow, Draft.add, "failure_handlers", handler).id
    first, second, third = (add_job(workflow, failure_handler_id=handler_id) for _ in range(3))
    change(workflow, graph.initialize)
    for job_id in (first, second):
        change(workflow, end, job_id, 1)
    with pytest.raises(Refused, match="VULCAN_WORKFLOW_MAX_MB"):
        end(Draft(workflow, sizes.Bounds(max_bytes=1 << 20)), third, 1)
    change(workflow, graph.remove, "jobs", {first})
    end(Draft(workflow, sizes.Bounds(max_bytes=1 << 20)), third, 1)
