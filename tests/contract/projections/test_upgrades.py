"""Events that a projector cannot use are recorded, and the views heal once a later release can use them."""

import asyncio

import msgspec
import pytest

from tests.support.facts import ORIGIN, event_of, submitted
from vulcan_events import envelope, passed_over, workload
from vulcan_projections.database import Write
from vulcan_projections.healing import keep_healing
from vulcan_projections.omissions import Omission


@pytest.fixture
def old_release(monkeypatch):
    """Until `monkeypatch.undo()`, this process is a release that does not know `workload.killed`."""
    monkeypatch.delitem(envelope._FACTS_BY_TYPE_AND_VERSION, (workload.Killed.type, 1))


async def submit_and_kill(log):
    await log.workloads.create("acme", "W", ORIGIN, submitted(held=True))
    await log.workloads.execute("acme", "W", ORIGIN, workload.kill)


async def status_after_healing(log, views):
    healing = asyncio.create_task(keep_healing(log, views))
    try:
        async with asyncio.timeout(30):
            while await views.omissions.all():
                await asyncio.sleep(0.05)
    finally:
        healing.cancel()
        await asyncio.wait([healing])
    return (await views.workloads.get("acme", "W")).status


async def test_each_sort_of_unusable_event_is_counted_logged_and_recorded(log, views):
    before = passed_over.counts.copy()
    await submit_and_kill(log)
    queued = event_of(workload.Queued())
    for event in (
        queued,
        msgspec.structs.replace(queued, type="workload.paused\0"),
        msgspec.structs.replace(queued, type="workload.started"),
        msgspec.structs.replace(queued, type="schedule.made", kind="schedule"),
    ):
        await log.events.stream.append(f"vulcan.events.{event.kind}.acme.W", msgspec.json.encode(event))
    await views.current()

    assert sorted(await views.omissions.all()) == [
        Omission("schedule.made.v1", "unknown", 6, 6, 1),
        Omission(r"workload.paused\x00.v1", "unknown", 4, 4, 1),
        Omission("workload.queued.v1", "illegal", 3, 3, 1),
        Omission("workload.started.v1", "unreadable", 5, 5, 1),
    ]
    assert passed_over.counts - before == {"unknown": 2, "illegal": 1, "unreadable": 1}
    assert ("schedule.made", 1, "unknown") in passed_over._warned_of


async def test_the_views_heal_after_an_upgrade(log, projecting, new_database, old_release, monkeypatch):
    database = new_database()
    async with projecting(database) as views:
        await submit_and_kill(log)
        await views.current()
        assert (await views.workloads.get("acme", "W")).status == "pending"
    monkeypatch.undo()
    async with projecting(database) as views:
        assert await status_after_healing(log, views) == "killed"


@pytest.mark.parametrize(("since_format", "status"), [(2, "killed"), (1, "pending")])
async def test_what_a_projector_without_a_record_applied_is_rebuilt_only_if_it_has_later_events(
    log, projecting, new_database, old_release, monkeypatch, since_format, status
):
    database = new_database()
    async with projecting(database) as views:
        await submit_and_kill(log)
        await views.current()
        no_record = Write("DELETE FROM checkpoints WHERE stream = 'omissions'", [()])
        await views.database.commit("DELETE FROM omissions", (), [no_record])
    monkeypatch.undo()
    monkeypatch.setattr(workload.Killed, "since_format", since_format)
    async with projecting(database) as views:
        await log.workloads.create("acme", "X", ORIGIN, submitted())
        await views.current()
        assert await status_after_healing(log, views) == status
