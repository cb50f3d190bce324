"""The one command that claims a workflow's jobs, for each kind of claimant."""

import itertools

import pytest

from tests.unit.events.workflows import add_file, add_job, change, empty, end, statuses
from vulcan_events.aggregate import Refused
from vulcan_events.content import Blob
from vulcan_events.workflow import claims, graph, records, runs
from vulcan_events.workflow.capacity import Capacity
from vulcan_events.workflow.claims import Conductor, OutsideWorker, RemoteJob
from vulcan_events.workflow.draft import Draft, OutOfSteps


def conductor():
    numbers = itertools.count(1)
    return Conductor(new_workload_id=lambda: f"w{next(numbers)}")


def with_ready_jobs(count, **fields):
    workflow = empty()
    ids = [add_job(workflow, **fields) for _ in range(count)]
    change(workflow, runs.initialize)
    return workflow, ids


def owner(workflow, job_id):
    attempt = workflow.attempt(job_id)
    return attempt.workload_id, attempt.holder


each_claimant = pytest.mark.parametrize(
    "claimant", [OutsideWorker(), RemoteJob("r", 1), conductor()], ids=lambda each: type(each).__name__
)


@each_claimant
def test_a_claim_takes_ready_jobs_by_priority_up_to_its_limit(claimant):
    workflow = empty()
    low, high, middle = (add_job(workflow, priority=each) for each in (1, 9, 5))
    add_job(workflow, priority=99, depends_on_job_ids=(low,))
    change(workflow, runs.initialize)
    assert change(workflow, claims.claim, claimant, 2) == [high, middle]
    assert workflow.active == {high, middle}


@each_claimant
def test_a_job_that_another_has_claimed_is_not_given_again(claimant):
    workflow, (first, second) = with_ready_jobs(2)
    assert change(workflow, claims.claim, RemoteJob("other", 1), 1) == [first]
    assert change(workflow, claims.claim, claimant, 5) == [second]


@each_claimant
def test_nothing_is_claimed_from_a_canceled_workflow(claimant):
    workflow, _ = with_ready_jobs(1)
    change(workflow, Draft.update_standing, is_canceled=True)
    assert change(workflow, claims.claim, claimant, 1) == []


@each_claimant
def test_a_claim_announces_its_work(claimant):
    workflow, _ = with_ready_jobs(50)
    with pytest.raises(OutOfSteps):
        claims.claim(Draft(workflow, steps=200), claimant, 50)


@pytest.mark.parametrize(
    ("claimant", "status", "expected_owner"),
    [
        (OutsideWorker(), "pending", ("", "")),
        (RemoteJob("r", 2), "running", ("", "r/2")),
        (conductor(), "running", ("w1", "")),
    ],
)
def test_a_claim_records_who_owns_the_job(claimant, status, expected_owner):
    workflow, (job,) = with_ready_jobs(1)
    change(workflow, claims.claim, claimant, 1)
    assert workflow.status[job] == status
    assert owner(workflow, job) == expected_owner


@pytest.mark.parametrize("claimant", [OutsideWorker(), RemoteJob("r", 1)])
def test_a_job_that_was_put_back_is_no_longer_its_workloads(claimant):
    workflow, (job,) = with_ready_jobs(1)
    change(workflow, claims.claim, conductor(), 1)
    assert claims.workload_owns(workflow, "w1", job)
    change(workflow, graph.move, job, "ready")
    change(workflow, claims.claim, claimant, 1)
    assert not claims.workload_owns(workflow, "w1", job)


def test_a_job_that_a_run_has_taken_over_is_no_longer_the_remote_workers():
    workflow, (job,) = with_ready_jobs(1)
    change(workflow, claims.claim, RemoteJob("r", 1), 1)
    change(workflow, runs.start, max_parallel=1)
    change(workflow, runs.advance, conductor())
    assert not RemoteJob("r", 1).owns(workflow, job)
    assert change(workflow, claims.claim, RemoteJob("r", 2), 1) == []
    assert claims.workload_owns(workflow, "w1", job)


def test_claims_go_by_priority_and_by_what_fits_together():
    workflow = empty()
    needs = change(workflow, Draft.add, "resource_requirements", records.Requirements(name="r", num_cpus=3)).id
    small = add_job(workflow)
    first = add_job(workflow, priority=9, resource_requirements_id=needs)
    add_job(workflow, priority=5, resource_requirements_id=needs)
    change(workflow, runs.initialize)
    worker = OutsideWorker(Capacity(num_cpus=4, memory_gb=1))
    assert change(workflow, claims.claim, worker, 10) == [first, small]


def test_a_job_of_several_nodes_has_them_to_itself():
    workflow = empty()
    needs = change(workflow, Draft.add, "resource_requirements", records.Requirements(name="r", num_nodes=2)).id
    wide = add_job(workflow, resource_requirements_id=needs)
    add_job(workflow)
    change(workflow, runs.initialize)
    worker = OutsideWorker(Capacity(num_cpus=4, memory_gb=1, num_nodes=2))
    assert change(workflow, claims.claim, worker, 10) == [wide]


def test_a_strict_worker_passes_over_the_jobs_of_another_scheduler():
    workflow = empty()
    _, own, anyones = (add_job(workflow, scheduler_id=each) for each in (8, 7, None))
    change(workflow, runs.initialize)
    worker = OutsideWorker(Capacity(num_cpus=4, memory_gb=1, scheduler_config_id=7), strict_scheduler=True)
    assert change(workflow, claims.claim, worker, 10) == [own, anyones]


def test_a_time_limit_must_be_a_duration():
    with pytest.raises(Refused, match="time_limit: 'soon' is not"):
        Capacity(num_cpus=1, memory_gb=1, time_limit="soon").check()


def test_a_remote_job_initializes_the_workflow():
    workflow = empty()
    job = add_job(workflow)
    assert change(workflow, claims.claim, RemoteJob("r", 1), 1) == [job]
    assert workflow.header.has_started


def test_a_remote_job_is_given_again_what_it_does_not_say_it_is_running():
    workflow, (running, lost) = with_ready_jobs(2)
    change(workflow, claims.claim, RemoteJob("r", 1), 2)
    assert change(workflow, claims.claim, RemoteJob("r", 1, running=[running]), 2) == [lost]


def test_a_remote_jobs_next_attempt_takes_its_jobs_over():
    workflow, (job,) = with_ready_jobs(1)
    change(workflow, claims.claim, RemoteJob("r", 1), 1)
    assert change(workflow, claims.claim, RemoteJob("r", 2, running=[job]), 1) == [job]
    assert not RemoteJob("r", 1).owns(workflow, job)
    assert RemoteJob("r", 2).owns(workflow, job)


def test_a_remote_claim_stops_once_its_inputs_are_large():
    workflow = empty()
    file = add_file(workflow, content=Blob("name", 9 << 20, "hash"))
    ids = [add_job(workflow, input_file_ids=(file,)) for _ in range(5)]
    assert change(workflow, claims.claim, RemoteJob("r", 1), 5) == ids[:2]


def test_a_run_claims_no_more_than_its_parallelism():
    workflow, _ = with_ready_jobs(3)
    change(workflow, runs.start, max_parallel=2)
    for _ in range(2):
        change(workflow, runs.advance, conductor())
        assert statuses(workflow) == ["running", "running", "ready"]


def test_one_change_ends_a_job_and_claims_what_that_unblocks():
    workflow = empty()
    claimant = conductor()
    first = add_job(workflow)
    second = add_job(workflow, depends_on_job_ids=(first,))
    change(workflow, runs.start, max_parallel=1)
    change(workflow, runs.advance, claimant)

    def step(draft, job_id):
        end(draft, job_id, 0)
        runs.advance(draft, claimant)

    change(workflow, step, first)
    assert claims.jobs_by_workload(workflow, workflow.active) == {"w2": second}
    assert workflow.header.conducted
    change(workflow, step, second)
    assert not workflow.header.conducted
