"""What both database adapters must do."""

import asyncio
import json
from functools import partial

import msgspec
import pytest

from tests.support.facts import ORIGIN, chunk, event_of, submitted
from vulcan_events import workload as model
from vulcan_events.log import open_log
from vulcan_events.log.errors import LogDamaged
from vulcan_events.workload import Result
from vulcan_projections import views as views_module
from vulcan_projections.database import ViewsUnavailable, Write, WrongDatabase
from vulcan_projections.projector import Projector
from vulcan_projections.stats import Stats
from vulcan_projections.views import open_views
from vulcan_projections.workloads import Filter


async def record(log, workload_id, result=None, tenant="acme", **fields):
    """Record a workload that is pending or, given a result, has ended with it. Return its state."""
    written = await log.workloads.create(tenant, workload_id, ORIGIN, submitted(**fields))
    if result:
        for decide in (partial(model.Workload.claim, node_id="n1"), partial(model.finish, attempt=1, result=result)):
            written = await log.workloads.execute(tenant, workload_id, ORIGIN, decide, known=written)
    return written.state


async def ids(views, limit=20, offset=0, **where):
    """Return the one-letter ids of a page as one word, and how many workloads match in all."""
    workloads, total = await views.workloads.page("acme", Filter(**where), limit, offset)
    return "".join(workload.id for workload in workloads), total


async def test_a_workload_is_read_back_by_its_tenant_only(log, views):
    state = await record(log, "A", Result(reason="exit", error="nul \0, quote ', $1, 語", exit_code=3))
    await views.current()
    assert await views.workloads.get("acme", "A") == state
    assert await views.workloads.get("other", "A") is None


async def test_pages_are_newest_first_and_filtered(log, views):
    await record(log, "A", Result(), labels={"team": "x", "env": "it's $1 %"})
    await record(log, "B", runtime="node", isolation="isolate", labels={"team": "x"})
    await record(log, "C", labels={"team": "y"})
    await record(log, "D", tenant="other", labels={"team": "x"})
    await views.current()
    assert await ids(views) == ("CBA", 3)
    assert await ids(views, limit=1, offset=1) == ("B", 3)
    assert await ids(views, offset=10**17) == ("", 3)
    assert await ids(views, status="pending") == ("CB", 2)
    assert await ids(views, runtime="python", isolation="jail") == ("CA", 2)
    assert await ids(views, labels=("team=x",)) == ("BA", 2)
    assert await ids(views, labels=("team=x",), status="completed") == ("A", 1)
    assert await ids(views, labels=("team=x", "env=it's $1 %")) == ("A", 1)


async def test_stats_and_totals_come_from_counters(log, views):
    assert await views.stats.get("acme") == Stats(0, {}, {}, 0.0)
    await record(log, "A", Result(duration_ms=10))
    await record(log, "B", Result(reason="exit", duration_ms=21), isolation="gvisor")
    await record(log, "C")
    await views.current()
    await views.database.commit("DELETE FROM workloads", (), ())
    by_status = {"completed": 1, "failed": 1, "pending": 1}
    assert await views.stats.get("acme") == Stats(3, by_status, {"jail": 2, "gvisor": 1}, 15.5)
    assert await ids(views) == ("", 3)


async def test_a_finished_workloads_output_is_whole_and_final(log, views):
    for each in (chunk(0, "a\0"), chunk(0, "a\0"), chunk(1, "e", stream="stderr"), chunk(2, "b")):
        sequence = await log.output.append("acme", "A", each)
    late = await log.output.append("acme", "A", chunk(3, "too late"))
    state = await record(log, "A", Result(output_sequence=sequence))
    await views.current()
    assert await views.output.streams(state) == (b"a\0b", b"e")
    await views.output_applied.reach(late)
    assert await views.output.streams(state) == (b"a\0b", b"e")


async def test_an_ending_is_not_visible_before_its_output(log, new_database, monkeypatch):
    monkeypatch.setattr(views_module, "CATCH_UP_TIMEOUT_S", 0.5)
    await record(log, "A", Result(output_sequence=await log.output.append("acme", "A", chunk(0, "hi"))))
    async with open_views(log, **new_database()) as views:
        projector = Projector(log, views)
        tasks = [asyncio.create_task(projector.project_events())]
        with pytest.raises(ViewsUnavailable, match="behind the log"):
            await views.current()
        monkeypatch.undo()
        tasks.append(asyncio.create_task(projector.project_output()))
        await views.current()
        assert (await views.workloads.get("acme", "A")).status == "completed"
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def test_no_message_wedges_the_projector(log, views):
    good = json.loads(msgspec.json.encode(event_of(submitted(), "X")))
    changes = [
        {"type": "workload.from_the_future"},
        {"tenant": "a\0b"},
        {"aggregate": "Elsewhere"},
        {"actor": "\ud800"},
        {"data": good["data"] | {"runtime": "a\0b"}},
        {"data": good["data"] | {"labels": {"k": "\0"}}},
    ]
    end_without_a_start = msgspec.json.encode(event_of(model.Completed(1, Result()), "X"))
    poison = [b"not json", b"\xff", b"[" * 50_000, end_without_a_start]
    poison += [json.dumps(good | change).encode() for change in changes]
    for payload in poison:
        await log.events.stream.append("vulcan.events.workload.acme.X", payload)
    await log.output.stream.append("vulcan.logs.acme.A", b"\xff not a chunk")
    await log.output.stream.append("vulcan.logs.too.many.tokens", b"{}")
    state = await record(log, "A", Result(output_sequence=10**9))
    assert await ids(await views.current()) == ("A", 1)
    assert await views.output.streams(state) == (b"", b"")


async def test_rows_and_checkpoint_commit_together_or_not_at_all(log, new_database):
    async with open_views(log, **new_database()) as views:
        insert = "INSERT INTO workload_labels (tenant, label, sequence) VALUES ($1, $2, $3)"
        twice = Write(insert, [("acme", "a=b", 1)] * 2)
        with pytest.raises(ViewsUnavailable):
            await views.events_applied.advance(0, 5, [twice])
        await views.events_applied.reload()
        assert views.events_applied.sequence == 0
        assert list(await views.database.fetch("SELECT * FROM workload_labels")) == []


async def test_two_projectors_and_a_restart_apply_each_event_once(log, projecting, new_database):
    database = new_database()
    async with projecting(database) as first, projecting(database) as second:
        for number in range(20):
            await record(log, f"W{number}", Result())
            reader = second if number % 2 else first
            await reader.current()
    await record(log, "Later", Result())
    async with projecting(database) as views:
        await views.current()
        assert (await views.stats.get("acme")).by_status == {"completed": 21}


async def test_a_database_from_another_log_is_refused(log, nats_url, new_database):
    database = new_database()
    async with open_views(log, **database):
        await log.events.stream.client.jetstream().delete_stream("VULCAN_EVENTS")
    async with open_log(nats_url) as recreated:
        with pytest.raises(WrongDatabase, match="another log"):
            await open_views(recreated, **database).__aenter__()


@pytest.mark.parametrize(
    ("change", "refusal"),
    [
        ("UPDATE checkpoints SET sequence = 99", "ahead of the stream"),
        ("INSERT INTO migrations (version) VALUES (999)", "later"),
    ],
)
async def test_a_database_from_the_future_is_refused(log, new_database, change, refusal):
    database = new_database()
    async with open_views(log, **database) as views:
        await views.database.commit(change, (), ())
    with pytest.raises((LogDamaged, WrongDatabase), match=refusal):
        await open_views(log, **database).__aenter__()
