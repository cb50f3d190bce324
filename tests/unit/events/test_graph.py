"""The graph's rules and indexes, against a plain recount after random commands."""

import contextlib
import random

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from tests.unit.events.workflows import add_file, add_job, change, empty, end, statuses
from vulcan_events.aggregate import Refused
from vulcan_events.workflow import edits, facts, graph, pieces, progress, records, sizes, units
from vulcan_events.workflow.draft import Draft, OutOfSteps
from vulcan_events.workflow.sorting import first_in_order
from vulcan_events.workflow.statuses import FINISHED

COMMANDS = {
    "succeed": lambda draft, job: end(draft, job, 0),
    "fail": lambda draft, job: end(draft, job, 1),
    "claim": lambda draft, job: graph.move(draft, job, "pending"),
    "retry": lambda draft, job: progress.retry(draft, job, 5),
    "delete": lambda draft, job: edits.remove(draft, "jobs", {job}),
    "initialize": lambda draft, _: graph.initialize(draft),
    "again": lambda draft, job: graph.initialize(draft, only_uninitialized=True, again=[job]),
}
# Each job has the positions of the jobs before it, whether it follows them by way of files, and whether it is canceled
# when one of them fails.
JOBS = st.lists(st.tuples(st.sets(st.integers(0, 7), max_size=3), st.booleans(), st.booleans()), min_size=1, max_size=8)


def build(shape):
    """Return a workflow with these jobs, and for each job the ids of those that it depends on."""
    workflow = empty()
    ids, files, upstream = [], [], {}
    for positions, by_file, cancels in shape:
        earlier = [each for each in positions if each < len(ids)]
        files.append(add_file(workflow))
        if by_file:
            links = {"input_file_ids": tuple(files[each] for each in earlier)}
        else:
            links = {"depends_on_job_ids": tuple(ids[each] for each in earlier)}
        job_id = add_job(workflow, cancel_on_blocking_job_failure=cancels, output_file_ids=(files[-1],), **links)
        ids.append(job_id)
        upstream[job_id] = [ids[each] for each in earlier]
    return workflow, upstream


@settings(max_examples=300)
@given(JOBS, st.lists(st.tuples(st.sampled_from(sorted(COMMANDS)), st.integers(0, 7)), max_size=30))
def test_no_job_is_ready_early_or_blocked_for_ever(shape, commands):
    workflow, upstream = build(shape)
    ids = list(upstream)
    change(workflow, graph.initialize)
    for name, position in commands:
        chosen = ids[position % len(ids)]
        if chosen in workflow.jobs:
            with contextlib.suppress(Refused):
                change(workflow, COMMANDS[name], chosen)
        for job_id, status in workflow.status.items():
            unfinished = [each for each in upstream[job_id] if workflow.status.get(each, "completed") not in FINISHED]
            assert workflow.waiting[job_id] == len(unfinished)
            assert status != ("ready" if unfinished else "blocked"), (job_id, workflow.status)
        assert set(workflow.ready()) == {job_id for job_id, status in workflow.status.items() if status == "ready"}


def test_an_undecided_failure_holds_its_dependents_back():
    workflow = empty(use_pending_failed=True)
    first = add_job(workflow)
    add_job(workflow, depends_on_job_ids=(first,))
    change(workflow, graph.initialize)
    change(workflow, end, first, 1)
    assert statuses(workflow) == ["pending_failed", "blocked"]
    change(workflow, graph.move, first, "failed")
    assert statuses(workflow) == ["failed", "canceled"]


def test_pieces_that_no_event_followed_are_nothing():
    workflow = empty()
    draft = Draft(empty())
    draft.add("jobs", records.Job(name="lost", command="#" * 900_000))
    for piece in list(pieces.in_pieces(draft.fact(facts.Edited)))[:-1]:
        workflow.stage(piece)
    add_job(workflow, name="kept", command="#" * 600_000)
    assert [job.name for job in workflow.jobs.values()] == ["kept"]


@pytest.mark.parametrize(("text", "seconds"), [("PT30M", 1800), ("P1DT2H", 93600), ("P0DT0.5S", 0.5), ("P1W", 604800)])
def test_a_duration_is_read_as_seconds(text, seconds):
    assert units.seconds(text) == seconds


@pytest.mark.parametrize(
    ("text", "size_bytes"), [("100k", 102400), ("512m", 2**29), ("2g", 2**31), ("1.5 GiB", 3 * 2**29), ("7", 7)]
)
def test_a_memory_size_is_read_as_bytes(text, size_bytes):
    assert units.size_bytes(text) == size_bytes


@pytest.mark.parametrize(
    ("parse", "text"), [(units.seconds, "P"), (units.seconds, "PT"), (units.seconds, "30M"), (units.size_bytes, "-1m")]
)
def test_what_is_no_duration_or_size_is_refused(parse, text):
    with pytest.raises(ValueError, match="is not"):
        parse(text)


# These are the positions of the jobs that a job names, of the files that it reads, and of those that it writes.
POSITIONS = st.lists(st.integers(0, 3), max_size=3)
LINKS = st.tuples(POSITIONS, POSITIONS, POSITIONS)
# An edit has the position of a job, its new links or None to delete it, and whether it is then finished.
EDIT = st.tuples(st.integers(0, 5), st.none() | LINKS, st.booleans())


def assert_counts_are_true(workflow):
    count = 0
    for job in workflow.jobs.values():
        others = [each for each in workflow.jobs.values() if each is not job]
        implied = [each.id for each in others for _ in set(each.outputs) & set(job.inputs)]
        upstream = [*job.depends_on_job_ids, *implied]
        assert sorted(workflow.upstream(job.id)) == sorted(upstream)
        assert workflow.waiting[job.id] == sum(workflow.status[each] not in FINISHED for each in upstream)
        count += len(upstream)
    assert workflow.links.count == count
    stored = [each for of_kind in workflow.records.values() for each in of_kind.values()]
    assert workflow.weights.total() == sum(map(sizes.weigh, stored))


@settings(max_examples=200)
@given(st.lists(st.lists(EDIT, max_size=3), max_size=8))
def test_the_counts_of_dependencies_and_of_weight_stay_true_through_any_edits(changes):
    workflow = empty()
    files = [add_file(workflow) for _ in range(4)]
    ids = [add_job(workflow) for _ in range(6)]

    def relinked(job, named, read, written):
        return replace(
            job,
            depends_on_job_ids=tuple(ids[each] for each in named if ids[each] in workflow.jobs),
            input_file_ids=tuple(files[each] for each in read),
            output_file_ids=tuple(files[each] for each in written),
        )

    def edit(draft, wanted):
        for position, links, is_finished in wanted:
            job = workflow.jobs.get(ids[position])
            if job and links:
                draft.store("jobs", relinked(job, *links))
                draft.set_status(job.id, "completed" if is_finished else "uninitialized")
        draft.delete("jobs", [ids[position] for position, links, _ in wanted if not links])

    for wanted in changes:
        change(workflow, edit, wanted)
        assert_counts_are_true(workflow)


@pytest.fixture(scope="module")
def large_draft():
    draft = Draft(empty())
    for number in range(3000):
        job = draft.add("jobs", records.Job(name=f"{number}", command='é😀"\\\n' * (number % 90)))
        draft.set_status(job.id, "ready")
        draft.attempts[job.id] = facts.Attempt(number=number)
    draft.add("user_data", records.UserData(name="d", data={"long": "😀" * 300_000, "numbers": [2**63, 0.1, None]}))
    return draft


def without_empty_kinds(by_kind):
    return {kind: of_kind for kind, of_kind in by_kind.items() if of_kind}


def test_the_pieces_of_a_staged_change_are_one_json_text(large_draft):
    whole = large_draft.fact(facts.Edited)
    *staged, _ = pieces.in_pieces(whole)
    joined = msgspec.json.decode("".join(each.text for each in staged), type=facts.Edited)
    assert joined == msgspec.json.decode(msgspec.json.encode(whole), type=facts.Edited)


def test_a_staged_change_reads_back_the_same_but_only_with_all_its_pieces(large_draft):
    workflow = empty()
    *staged, last = pieces.in_pieces(large_draft.fact(facts.Edited))
    for piece in staged[:-1]:
        workflow.stage(piece)
    with pytest.raises(Refused, match="cannot be read"):
        workflow.apply(last)
    assert not workflow.size
    for piece in staged:
        workflow.stage(piece)
    workflow.apply(last)
    assert without_empty_kinds(workflow.records) == without_empty_kinds(large_draft.put)
    assert {each: workflow.attempt(each) for each in workflow.ready()} == large_draft.attempts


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
    workflow = empty()
    rules = [{"match_all_exit_codes": True, "recovery_script": "#" * 200_000}]
    handler = records.FailureHandler(name="h", rules=msgspec.json.encode(rules).decode())
    handler_id = change(workflow, Draft.add, "failure_handlers", handler).id
    first, second, third = (add_job(workflow, failure_handler_id=handler_id) for _ in range(3))
    change(workflow, graph.initialize)
    for job_id in (first, second):
        change(workflow, end, job_id, 1)
    with pytest.raises(Refused, match="VULCAN_WORKFLOW_MAX_MB"):
        end(Draft(workflow, sizes.Bounds(max_bytes=1 << 20)), third, 1)
    change(workflow, edits.remove, "jobs", {first})
    end(Draft(workflow, sizes.Bounds(max_bytes=1 << 20)), third, 1)
