"""The commands that run, resume, invalidate and edit a workflow, and those on groups."""

from datetime import UTC, datetime, timedelta

import pytest
from msgspec.structs import replace

from tests.unit.events.workflows import add_file, add_job, change, empty, end, statuses
from vulcan_events import groups
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.workflow import actions, claims, edits, headers, progress, queries, records, runs
from vulcan_events.workflow.errors import Missing, Taken, TooManyShares
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS, Bounds

NOW = datetime(2026, 1, 2, tzinfo=UTC)


def chain(length):
    """Return an initialized workflow in which each job depends on the one before it, and the ids of its jobs."""
    workflow = empty()
    ids = []
    for _ in range(length):
        ids.append(add_job(workflow, depends_on_job_ids=tuple(ids[-1:])))
    change(workflow, runs.initialize)
    return workflow, ids


def completed_chain(length):
    workflow, ids = chain(length)
    for job_id in ids:
        change(workflow, end, job_id, 0)
    return workflow, ids


def edit_job(workflow, job_id, **fields):
    change(workflow, edits.update_job, replace(workflow.jobs[job_id], **fields))


def add_action(workflow, trigger_type, **fields):
    action = records.Action(trigger_type=trigger_type, action_type="a", **fields)
    return change(workflow, edits.add, "actions", action).id


def pending_actions(workflow):
    return [action.id for action in actions.pending(workflow)]


def test_resuming_runs_what_failed_and_leaves_what_succeeded():
    workflow, (first, second, _) = chain(3)
    change(workflow, end, first, 0)
    change(workflow, end, second, 1)
    assert statuses(workflow) == ["completed", "failed", "canceled"]
    change(workflow, runs.start, max_parallel=3)
    assert statuses(workflow) == ["completed", "ready", "blocked"]
    assert workflow.header.conducted == 3


def test_resuming_runs_what_has_other_inputs_and_all_that_follows():
    workflow, (_, second, _) = completed_chain(3)
    edit_job(workflow, second, command="other")
    change(workflow, runs.start, max_parallel=1)
    assert statuses(workflow) == ["completed", "ready", "blocked"]


def test_resuming_takes_jobs_back_from_a_remote_worker_but_not_from_an_outside_one():
    workflow = empty()
    add_job(workflow)
    add_job(workflow)
    change(workflow, claims.claim, claims.RemoteJob("r", 1), 1)
    change(workflow, claims.claim, claims.OutsideWorker(), 1)
    change(workflow, runs.start, max_parallel=1)
    assert statuses(workflow) == ["ready", "pending"]


def test_a_run_can_be_started_again_only_after_it_was_canceled():
    workflow, _ = chain(2)
    change(workflow, runs.start, max_parallel=1)
    with pytest.raises(Refused, match="already running"):
        change(workflow, runs.start, max_parallel=1)
    change(workflow, runs.cancel)
    assert workflow.summary == "canceled"
    change(workflow, runs.start, max_parallel=1)
    assert statuses(workflow) == ["ready", "blocked"]
    assert workflow.summary == "running"


def test_giving_up_fails_the_running_jobs_and_ends_the_run():
    workflow, (first, _) = chain(2)
    change(workflow, runs.start, max_parallel=1)
    change(workflow, runs.advance, claims.Conductor(lambda: "w"))
    change(workflow, runs.give_up, "why")
    assert statuses(workflow) == ["failed", "canceled"]
    assert workflow.attempt(first).error == "why"
    assert not workflow.header.conducted


def test_a_changed_input_file_invalidates_its_reader_and_all_that_follows():
    workflow = empty()
    file = add_file(workflow, st_mtime=1.0)
    unrelated = add_job(workflow)
    reader = add_job(workflow, input_file_ids=(file,))
    follower = add_job(workflow, depends_on_job_ids=(reader,))
    change(workflow, runs.initialize)
    for job_id, code in ((unrelated, 1), (reader, 0), (follower, 0)):
        change(workflow, end, job_id, code)
    assert queries.outdated_jobs(workflow) == []
    change(workflow, edits.update, "files", replace(workflow.find("files", file), st_mtime=2.0))
    assert queries.outdated_jobs(workflow) == [reader, follower]
    change(workflow, runs.invalidate, [reader, follower])
    assert statuses(workflow) == ["failed", "ready", "blocked"]
    assert queries.outdated_jobs(workflow) == []


def test_a_claimed_job_is_never_outdated():
    workflow, (job,) = chain(1)
    change(workflow, claims.claim, claims.OutsideWorker(), 1)
    edit_job(workflow, job, command="other")
    assert queries.outdated_jobs(workflow) == []


def test_initializing_clears_ephemeral_data_on_request():
    workflow = empty()
    for is_ephemeral in (True, False):
        change(workflow, edits.add_user_data, records.UserData(name="d", data=1, is_ephemeral=is_ephemeral))
    change(workflow, runs.initialize, clear_ephemeral_data=True)
    assert [each.data for each in workflow.records["user_data"].values()] == [None, 1]


def test_a_reset_with_claimed_jobs_takes_force():
    workflow, _ = chain(2)
    change(workflow, claims.claim, claims.OutsideWorker(), 1)
    with pytest.raises(Refused, match="force=true"):
        change(workflow, runs.reset)
    change(workflow, runs.reset, force=True)
    assert statuses(workflow) == ["uninitialized", "uninitialized"]
    assert not workflow.header.has_started


def test_resetting_failed_jobs_frees_only_the_actions_that_they_trigger():
    workflow, (first, second) = chain(2)
    after_first = add_action(workflow, "on_jobs_complete", job_ids=(first,))
    after_second = add_action(workflow, "on_jobs_complete", job_ids=(second,))
    change(workflow, end, first, 0)
    change(workflow, end, second, 1)
    for action_id in (after_first, after_second):
        change(workflow, actions.claim, action_id, None, NOW)
    assert change(workflow, runs.reset_jobs, failed_only=True) == 1
    assert [each.executed for each in workflow.records["actions"].values()] == [True, False]


def test_a_job_is_started_only_once():
    workflow, (job,) = chain(1)
    change(workflow, progress.start, job, compute_node_id=7)
    assert workflow.attempt(job).compute_node_id == 7
    with pytest.raises(Refused, match="already running"):
        change(workflow, progress.start, job, compute_node_id=8)


def test_an_action_is_claimed_once_unless_it_is_persistent():
    workflow, _ = chain(1)
    once = add_action(workflow, "on_workflow_start")
    always = add_action(workflow, "on_worker_start", persistent=True)
    for action_id in (once, always, always):
        change(workflow, actions.claim, action_id, 4, NOW)
    assert pending_actions(workflow) == [always]
    with pytest.raises(Taken):
        change(workflow, actions.claim, once, 4, NOW)


def test_the_action_for_completion_is_due_only_after_the_last_job():
    workflow, (job,) = chain(1)
    action = add_action(workflow, "on_workflow_complete")
    assert pending_actions(workflow) == []
    change(workflow, end, job, 0)
    assert pending_actions(workflow) == [action]
    assert actions.needs_completion_script(workflow)


def test_jobs_can_be_added_as_disabled():
    workflow = empty()
    change(workflow, edits.add_jobs, [records.Job(name=name, command="") for name in "ab"], disabled_positions={1})
    assert statuses(workflow) == ["uninitialized", "disabled"]


def test_a_waiting_job_whose_dependencies_change_is_uninitialized_again():
    workflow, (_, second, _) = chain(3)
    edit_job(workflow, second, depends_on_job_ids=())
    assert statuses(workflow) == ["ready", "uninitialized", "blocked"]


def test_a_new_writer_of_a_file_uninitializes_its_readers():
    workflow = empty()
    file = add_file(workflow)
    writer = add_job(workflow)
    add_job(workflow, input_file_ids=(file,))
    change(workflow, runs.initialize)
    edit_job(workflow, writer, output_file_ids=(file,))
    assert statuses(workflow) == ["ready", "uninitialized"]


def test_one_job_can_both_read_and_write_new_user_data():
    workflow, (job,) = chain(1)
    data = change(workflow, edits.add_user_data, records.UserData(name="d"), consumer_id=job, producer_id=job)
    assert workflow.jobs[job].inputs == workflow.jobs[job].outputs == (data.id,)


def test_user_data_cannot_be_linked_to_a_job_that_does_not_exist():
    with pytest.raises(Missing, match="Job 99 not found"):
        change(empty(), edits.add_user_data, records.UserData(name="d"), consumer_id=99)


@pytest.mark.parametrize(("st_mtime", "has_content"), [(1.0, True), (2.0, False)])
def test_a_file_keeps_its_content_only_while_its_time_stays(st_mtime, has_content):
    workflow = empty()
    file = add_file(workflow, st_mtime=1.0, content=Blob("name", 1, "hash"))
    change(workflow, edits.update, "files", records.File(id=file, name="f", path="g", st_mtime=st_mtime))
    assert (workflow.find("files", file).content is not None) == has_content


def test_removing_what_a_job_waits_for_makes_it_ready():
    workflow, (first, _, _) = chain(3)
    change(workflow, edits.remove, "jobs", {first})
    assert statuses(workflow) == ["ready", "blocked"]


def test_a_workers_name_is_noted_once_and_can_be_removed():
    workflow = empty()
    change(workflow, edits.add_remote_workers, ["a"])
    change(workflow, edits.add_remote_workers, ["a", "b"])
    change(workflow, edits.remove_remote_worker, "a")
    with pytest.raises(Missing):
        change(workflow, edits.remove_remote_worker, "a")
    assert change(workflow, edits.remove_all, "remote_workers") == 1


@pytest.mark.parametrize(
    ("given", "may_name_user", "user"), [("bob", True, "bob"), ("bob", False, "ann"), ("", True, "ann")]
)
def test_the_user_stays_the_owner_unless_another_is_named_and_may_be(given, may_name_user, user):
    settings = records.Settings(name="w", user=given)
    assert headers.new(settings, "ann", NOW, may_name_user=may_name_user).settings.user == user
    workflow = empty(user="ann", timestamp="then")
    change(workflow, headers.set_settings, settings, may_name_user=may_name_user)
    assert workflow.header.settings == records.Settings(name="w", user=user, timestamp="then")


def test_a_share_keeps_its_first_time_until_it_is_removed():
    workflow = empty()
    change(workflow, headers.share, 1, NOW)
    assert change(workflow, headers.share, 1, NOW + timedelta(days=1)) == NOW
    assert change(workflow, headers.unshare, 1) == NOW
    with pytest.raises(Missing):
        change(workflow, headers.unshare, 1)


def test_the_shares_of_a_workflow_are_bounded():
    workflow = empty()
    workflow.header = replace(workflow.header, groups=dict.fromkeys(range(headers.MAX_SHARES), NOW))
    with pytest.raises(TooManyShares):
        change(workflow, headers.share, -1, NOW)


def test_a_new_group_needs_a_free_name_and_room():
    known = groups.Groups({1: groups.Group(id=1, name="team", description=None, created_at=NOW)}, last_id=1)
    assert groups.create(known, "other", None, DEFAULT_BOUNDS) == groups.Created(2, "other")
    with pytest.raises(Taken):
        groups.create(known, "team", None, DEFAULT_BOUNDS)
    with pytest.raises(Refused, match="VULCAN_WORKFLOW_MAX_MB"):
        groups.create(known, "other", "x" * 1000, Bounds(max_bytes=1000))
