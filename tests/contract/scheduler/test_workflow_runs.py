"""The conductor and the cache of workflows, on a real log."""

import asyncio
import itertools

from msgspec.structs import replace

from vulcan.scheduler import conductor
from vulcan.server.settings import Settings
from vulcan_events.envelope import Origin
from vulcan_events.log import open_log
from vulcan_events.log.workflows import its_result
from vulcan_events.workflow import claims, facts, graph, records, runs
from vulcan_events.workflow.sizes import DEFAULT_BOUNDS

ORIGIN = Origin("test")


async def started(log, count=1, **fields):
    header = facts.Header(settings=records.Settings(name="w"), owner="", conducted=4)
    workflow_id = await log.workflows.create("t", ORIGIN, header, 1)

    def add(draft):
        for number in range(count):
            draft.add("jobs", records.Job(**{"name": f"{number}", "command": "true"} | fields))

    for work in (add, graph.initialize):
        await log.workflows.change("t", workflow_id, ORIGIN, facts.Edited, work, its_result)
    return workflow_id


async def conducted(log, workflow_id, quota_of=lambda _: Settings().default_quota()):
    """Conduct the workflow until its run is over, and return each job's status and error."""
    leading = asyncio.Event()
    leading.set()
    running = conductor.Conductor(log, Settings(), quota_of, leading)
    running.take_up(("t", workflow_id))
    async with asyncio.timeout(60):
        while running.runs:
            await asyncio.sleep(0.01)
    workflow = await log.workflows.get("t", workflow_id)
    assert not workflow.header.conducted
    return [(status, workflow.attempt(job_id).error) for job_id, status in workflow.status.items()]


def failing(monkeypatch, calls):
    """Make those calls of `claims.claimable` fail whose numbers are among `calls`."""
    real = claims.claimable
    numbers = itertools.count()

    def claimable(draft):
        if next(numbers) in calls:
            raise ZeroDivisionError
        return real(draft)

    monkeypatch.setattr(claims, "claimable", claimable)
    monkeypatch.setattr(conductor, "RETRY_DELAY_S", 0.001)


async def test_a_run_outlasts_unexpected_errors(log, monkeypatch, caplog):
    failing(monkeypatch, range(3))
    [(status, error)] = await conducted(log, await started(log, sandboxing=records.Sandboxing(runtime="cobol")))
    assert status == "failed"
    assert "cobol" in error
    assert caplog.messages.count("cannot advance a workflow") == 3


async def test_a_run_that_can_never_advance_ends_with_the_cause(log, monkeypatch):
    failing(monkeypatch, range(1, 1000))
    [(status, error)] = await conducted(log, await started(log))
    assert status == "failed"
    assert "the run was ended by an internal error (ZeroDivisionError)" in error


async def test_jobs_that_cannot_be_started_fail_with_the_cause(log):
    def no_quota(_):
        raise KeyError

    # Their programs are too large to be made all at once.
    outcomes = await conducted(log, await started(log, 6, command="#" * 1_500_000), no_quota)
    assert len(outcomes) == 6
    for status, error in outcomes:
        assert status == "failed"
        assert "internal error (KeyError)" in error


async def test_the_cache_is_bounded_in_bytes_and_a_forgotten_workflow_is_read_again(log):
    log.workflows.configure(DEFAULT_BOUNDS, cache_bytes=3 << 20)
    first = await log.workflows.get("t", await started(log, command="#" * 1_000_000))
    assert await log.workflows.get("t", first.id) is first
    await started(log, command="#" * 1_000_000)
    again = await log.workflows.get("t", first.id)
    assert again is not first
    assert again.as_plain() == first.as_plain()


async def test_no_reader_sees_half_of_a_large_change(log, nats_url):
    workflow_id = await started(log, 5000)
    seen = set()
    async with open_log(nats_url) as other:
        canceling = asyncio.create_task(
            log.workflows.change("t", workflow_id, ORIGIN, facts.Canceled, runs.cancel, its_result)
        )

        async def watch(reader):
            while True:
                workflow = await reader.workflows.get("t", workflow_id)
                if workflow.counts["canceled"] >= 5000:
                    return
                seen.add(workflow.counts["canceled"])

        await asyncio.gather(canceling, watch(log), watch(other))
    assert seen <= {0}


async def test_the_view_counts_and_pages_only_the_workflows_that_can_be_seen(log, views):
    # The name ends like the header of a hidden one.
    header = facts.Header(settings=records.Settings(name='"is_hidden":true}'), owner="")
    ids = [await log.workflows.create("t", ORIGIN, replace(header, is_hidden=each % 2 == 1), 1) for each in range(50)]
    await log.workflows.delete("t", ids[0], ORIGIN, lambda _: None)
    await views.current()
    assert await views.workflows.ids("t") == ids[2::2]
    assert await views.workflows.count("t") == 24
    assert [each.id async for each in views.workflows.with_ids(ids[::-1])] == ids[:0:-1]
