"""The log against a real NATS server."""

import asyncio
import itertools
import json
import os
import random
from contextlib import aclosing, suppress
from functools import partial

import nats
import pytest
from msgspec.structs import replace

from tests.support.facts import ORIGIN, after, deployed, submitted
from vulcan.executor.attempts.service_output import ServiceOutput
from vulcan_events import service_log
from vulcan_events import workload as model
from vulcan_events.content import to_bytes
from vulcan_events.log import numbered_output
from vulcan_events.log.errors import BlobMissing, Conflict, LogReplaced, LogUnavailable, NotFound, translating_errors
from vulcan_events.log.follow import follow
from vulcan_events.numbered_lines import Entry


async def test_of_many_claims_exactly_one_wins(log):
    known = await log.workloads.create("acme", "W", ORIGIN, submitted())
    claims = [
        log.workloads.execute("acme", "W", ORIGIN, partial(model.Workload.claim, node_id=f"n{n}"), known=known)
        for n in range(9)
    ]
    outcomes = await asyncio.gather(*claims, return_exceptions=True)
    winners = [each for each in outcomes if not isinstance(each, model.Refused)]
    assert len(winners) == 1
    assert len(await log.workloads.history("acme", "W")) == 2


async def test_after_a_conflict_the_command_decides_again(log):
    stale = await log.workloads.create("acme", "W", ORIGIN, submitted())
    await log.workloads.execute("acme", "W", ORIGIN, partial(model.Workload.claim, node_id="n1"))
    killed = await log.workloads.execute("acme", "W", ORIGIN, model.kill, known=stale)
    assert killed.state.status == "running"
    assert killed.state.kill_requested


async def test_repeating_a_command_that_landed_does_not_write_twice(log):
    known = await log.workloads.create("acme", "W", ORIGIN, submitted(held=True))
    start = partial(log.workloads.execute, "acme", "W", ORIGIN, model.start, known=known, command_id="same")
    assert await start() == await start()


async def test_an_aggregate_is_created_once_and_belongs_to_its_tenant(log):
    await log.workloads.create("acme", "W", ORIGIN, submitted())
    with pytest.raises(Conflict):
        await log.workloads.create("acme", "W", ORIGIN, submitted())
    with pytest.raises(NotFound):
        await log.workloads.load("other", "W")


@pytest.mark.parametrize("text", ["*", ">", "a.b", "a b", "", "a\n"])
async def test_no_name_can_address_other_subjects(log, text):
    await log.workloads.create("acme", "W", ORIGIN, submitted())
    with pytest.raises(ValueError, match="cannot be part of a subject"):
        await log.workloads.load(text, "W")
    assert await log.workloads.find("acme", text) is None


async def test_a_plain_nats_client_can_read_an_event(log, nats_url):
    await log.workloads.create("acme", "W", ORIGIN, submitted())
    async with await nats.connect(nats_url) as client:
        stored = await client.jetstream().get_msg("VULCAN_EVENTS", 1)
    assert stored.subject == "vulcan.events.workload.acme.W"
    assert stored.headers["Vulcan-Event-Type"] == "workload.submitted"
    fields = {"id", "type", "version", "time", "tenant", "kind", "aggregate", "actor", "command_id", "trace", "data"}
    assert set(json.loads(stored.data)) == fields


async def test_an_oversize_message_is_refused_and_the_connection_lives(log):
    with pytest.raises(LogUnavailable, match="max_payload"):
        await log.output.stream.append("vulcan.logs.acme.W", bytes((1 << 20) - 10), after=0)
    assert await log.output.stream.append("vulcan.logs.acme.W", b"small") == 1


async def test_a_follower_sees_everything_once_in_order_though_its_consumer_is_deleted(log):
    stream = log.output.stream
    # These are more messages than one pull holds, and more bytes.
    sizes = [600_000 if n < 12 else 1 for n in range(1200)]
    # Sent all at once, the last would wait longer for their turn at the disk than a request may.
    for start in range(0, len(sizes), 50):
        await asyncio.gather(*(stream.append("vulcan.logs.a.b", bytes(size)) for size in sizes[start : start + 50]))
    seen = []
    async with aclosing(follow(stream, 3)) as batches:
        async for batch in batches:
            if not seen:
                jetstream = stream.client.jetstream()
                [consumer] = await jetstream.consumers_info(stream.name)
                await jetstream.delete_consumer(stream.name, consumer.name)
            seen += [message.seq for message in batch]
            if seen[-1] == 1200:
                break
    assert seen == list(range(4, 1201))


async def test_a_follower_notices_that_its_stream_was_replaced(log):
    stream = log.output.stream
    await stream.client.jetstream().delete_stream(stream.name)
    await stream.client.jetstream().add_stream(name=stream.name, subjects=["vulcan.logs.>"])
    with pytest.raises(LogReplaced):
        await anext(follow(stream, 0))


@pytest.mark.parametrize("size", [0, 1, 3_000_000])
async def test_blobs_come_back_whole(log, size):
    data = os.urandom(size)
    assert await log.blobs.get(await log.blobs.put("acme", data)) == data


async def test_a_missing_or_damaged_blob_is_an_error(log):
    blob = await log.blobs.put("acme", b"data")
    for broken in (replace(blob, name="nothing"), replace(blob, sha256="0")):
        with pytest.raises(BlobMissing):
            await log.blobs.get(broken)


async def test_a_used_token_is_forgotten_when_it_expires(log):
    assert [await log.used_tokens.use(name, 1) for name in (b"a", b"b", b"a")] == [True, True, False]
    async with asyncio.timeout(20):
        while not await log.used_tokens.use(b"a", 1):
            await asyncio.sleep(0.1)


async def test_a_cancellation_that_the_client_swallows_is_not_lost():
    async def swallowing():
        with translating_errors(), suppress(asyncio.CancelledError):
            asyncio.current_task().cancel()
            await asyncio.sleep(1)

    [task], _ = await asyncio.wait([asyncio.create_task(swallowing())])
    assert task.cancelled()


async def test_only_the_newest_of_a_services_output_is_retained(log, monkeypatch):
    monkeypatch.setattr(service_log, "CHUNKS_RETAINED", 4)
    output = ServiceOutput(log, after(deployed()), attempt=1)
    lines = [b"%099d\n" % number for number in range(2000)]
    output.write("stdout", b"".join(lines) + b"unended")
    await output.finish(ORIGIN)
    retained = [to_bytes(part.data) async for _, each in log.output.read("acme", "svc-1", 0) for part in each.parts]
    assert len(retained) == 4
    assert all(each.endswith(b"\n") for each in retained)
    assert (b"".join(lines) + b"unended\n").endswith(b"".join(retained))


def overlapping_batches(numbers, chance):
    """Return lines with these numbers, long enough to need several chunks, and batches that have each at least once."""
    lines = [Entry(number, "stdout", f"{number:0200}\n") for number in numbers]
    batches = [lines[start : start + chance.randrange(40, 200)] for start in range(0, len(lines), 40)]
    return lines, batches


def in_pairs(batches):
    return itertools.zip_longest(batches[::2], batches[1::2], fillvalue=[])


async def send_at_once(log, *batches):
    await asyncio.gather(*(numbered_output.append(log.output, running_job(), batch, final=False) for batch in batches))


async def final_output(log):
    await numbered_output.append(log.output, running_job(), [], final=True)
    return [part.data async for _, chunk in log.output.read("acme", "W", 0) for part in chunk.parts]


def running_job():
    return after(submitted(), model.Started(1, "n1"))


@pytest.mark.parametrize("seed", [0, 2])
async def test_numbered_lines_come_out_once_and_in_order_however_they_arrive(log, seed):
    chance = random.Random(seed)
    lines, batches = overlapping_batches(range(1, 1200), chance)
    chance.shuffle(batches)
    for pair in in_pairs(batches):
        await send_at_once(log, *pair)
    assert await final_output(log) == [line.data for line in lines]


@pytest.mark.parametrize("seed", [1, 3])
async def test_repeated_lines_come_out_once_though_they_have_more_gaps_than_a_ledger_records(log, seed):
    lines, batches = overlapping_batches(range(1, 1200, 2), random.Random(seed))
    for pair in in_pairs(batches):
        for batch in pair:
            await send_at_once(log, batch)
        await send_at_once(log, *pair)
    assert await final_output(log) == [line.data for line in lines]
