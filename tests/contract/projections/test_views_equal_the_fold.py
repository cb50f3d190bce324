"""Whatever commands are given, and however they fall into batches, the views equal the fold of the log."""

import asyncio
import itertools
from collections import Counter
from contextlib import suppress
from functools import partial

from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.facts import NOW, ORIGIN, submitted
from vulcan_events import workload as model
from vulcan_events.log.errors import Conflict, NotFound
from vulcan_events.workload import Refused, Result
from vulcan_projections.stats import Stats
from vulcan_projections.workloads import Filter

IDS = "ABC"
READ = "read"
submissions = st.builds(
    submitted,
    held=st.booleans(),
    retry=st.sampled_from([None, model.Retry(max_attempts=2, on_lost=False)]),
    isolation=st.sampled_from(["jail", "gvisor"]),
    labels=st.dictionaries(st.sampled_from("kl"), st.sampled_from(["", "v"])),
)
results = st.builds(
    Result, reason=st.sampled_from([None, "exit"]), error=st.text(), duration_ms=st.none() | st.integers(0, 999)
)
decisions = st.one_of(
    st.sampled_from([model.start, model.kill, partial(model.abandon, output_sequence=0)]),
    st.just(partial(model.Workload.claim, node_id="n1")),
    st.just(lambda w: model.Workload.lose(w, w.attempt, "gone", 0)),
    results.map(lambda result: lambda w: model.report(w, w.attempt, result, NOW, 0)),
)
# A read ends the projector's batch, so the same history is cut into batches in many ways.
commands = st.lists(
    st.tuples(st.sampled_from(IDS), st.one_of(submissions, decisions, st.just(READ))), min_size=15, max_size=50
)


async def play(log, views, tenant, sequence):
    for workload_id, command in sequence:
        with suppress(Refused, NotFound, Conflict):
            if command is READ:
                await views.current()
            elif isinstance(command, model.Submitted):
                await log.workloads.create(tenant, workload_id, ORIGIN, command)
            else:
                await log.workloads.execute(tenant, workload_id, ORIGIN, command)


async def fold_of(log, tenant):
    """Return the tenant's workloads as their events leave them, newest first."""
    states = {}
    async for recorded in log.events.read(tenant, model.KIND.name, 0):
        event = recorded.event
        states[event.aggregate] = model.evolve(states.get(event.aggregate), event, event.fact())
    return list(reversed(states.values()))


async def assert_views_equal_the_fold(log, views, tenant):
    fold = await fold_of(log, tenant)
    await views.current()
    for status, label in itertools.product([None, *model.TRANSITIONS], [None, ("k", "v"), ("l", "")]):
        expected = [w for w in fold if status in (None, w.status) and label in (None, *w.labels.items())]
        where = Filter(status=status, labels=("=".join(label),) if label else ())
        assert await views.workloads.page(tenant, where, 100, 0) == (expected, len(expected))
    durations = [w.result.duration_ms for w in fold if w.result.duration_ms is not None]
    assert await views.stats.get(tenant) == Stats(
        len(fold),
        Counter(w.status for w in fold),
        Counter(w.isolation for w in fold),
        sum(durations) / len(durations) if durations else 0,
    )
    return fold


async def test_for_any_commands_the_views_equal_the_fold_of_the_log(log, views, projecting, new_database):
    loop = asyncio.get_running_loop()
    tenants = []
    statuses = set()

    async def example(sequence):
        tenant = f"t{len(tenants)}"
        tenants.append(tenant)
        await play(log, views, tenant, sequence)
        fold = await assert_views_equal_the_fold(log, views, tenant)
        statuses.update(workload.status for workload in fold)

    @settings(max_examples=40)
    @given(commands)
    def check(sequence):
        asyncio.run_coroutine_threadsafe(example(sequence), loop).result()

    # Hypothesis calls only plain functions, so it runs in a thread and hands each example to this loop.
    await asyncio.to_thread(check)
    assert statuses == set(model.TRANSITIONS)
    async with projecting(new_database()) as rebuilt:
        for tenant in tenants:
            await assert_views_equal_the_fold(log, rebuilt, tenant)
