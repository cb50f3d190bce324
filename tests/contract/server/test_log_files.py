"""Reading and mending the blocks that a real NATS has written."""

import asyncio
import math
import os
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support import damage
from vulcan.server import embedded_nats
from vulcan.server.embedded_nats import run_embedded_nats
from vulcan.server.log_files.blocks import Block
from vulcan.server.log_files.checksums import Checksums
from vulcan.server.log_files.streams import StreamFiles
from vulcan.server.settings import Settings
from vulcan_events.log import open_log
from vulcan_events.log.errors import LogDamaged

RECORDS = 70
# A record starts with its own size, and has the size of its subject at this offset.
SIZE_BYTES = 4
SUBJECT_SIZE_AT = 20
CHECKSUMS = Checksums()


@pytest.fixture(scope="module")
async def written(scratch):
    """Yield a data directory whose records have every size that the hash treats apart, with and without headers."""
    with scratch() as path:
        async with run_embedded_nats(Settings(data_dir=str(path))) as url, open_log(url) as log:
            for number in range(RECORDS):
                headers = {"Odd": "yes"} if number % 3 else None
                await log.events.stream.append(f"vulcan.events.test.acme.{number}", b"x" * number, headers=headers)
            # A deletion leaves records of its own sort, and the second blob holds what looks like records.
            deleted = await log.blobs.put("acme", os.urandom(300_000))
            await log.blobs.delete(deleted.name)
            await log.blobs.put("acme", damage.block(path).read_bytes())
        yield path


@pytest.fixture
def copy(written, directory):
    return shutil.copytree(written, directory / "data")


def salvaged(content):
    return Block("VULCAN_EVENTS-1", bytes(content), CHECKSUMS).salvage()


def test_what_nats_wrote_is_found_sound(copy):
    assert StreamFiles(copy).check(math.inf) == []


@settings(max_examples=400)
@given(record=st.integers(0, RECORDS - 1), place=st.integers(0, 200), bit=st.integers(0, 7))
def test_one_flipped_bit_costs_at_most_its_own_record(written, record, place, bit):
    path = damage.block(written)
    original = path.read_bytes()
    content = bytearray(original)
    start, end = damage.record_spans(path)[record]
    offset = start + place % (end - start)
    content[offset] ^= 1 << bit
    found = salvaged(content)
    if offset < start + SIZE_BYTES:
        assert found == original
    elif found != content:
        assert found == original[:start] + original[end:]
    else:
        # Without headers, which every event has, nothing shows where the subject should end.
        assert offset - start == SUBJECT_SIZE_AT
        assert record % 3 == 0


def test_a_destroyed_stretch_costs_only_the_records_that_it_touches(written):
    path = damage.block(written)
    original = path.read_bytes()
    spans = damage.record_spans(path)
    first_start, _ = spans[10]
    last_start, last_end = spans[20]
    content = bytearray(original)
    content[first_start + 9 : last_start + 9] = bytes(last_start - first_start)
    assert salvaged(content) == original[:first_start] + original[last_end:]


@pytest.mark.parametrize("kept_bytes", [5, 40])
def test_a_write_that_a_crash_cut_short_is_no_damage_and_is_kept(copy, kept_bytes):
    path = damage.block(copy)
    start, _ = damage.record_spans(path)[-1]
    content = path.read_bytes()
    path.write_bytes(content[: start + kept_bytes])
    assert StreamFiles(copy).check(math.inf) == []
    assert [each.read_bytes() for each in (copy / "damaged").iterdir()] == [content[start : start + kept_bytes]]


def test_a_block_that_rots_without_a_change_of_its_time_is_found_in_its_turn(copy):
    assert StreamFiles(copy).check(0) == []
    path = damage.block(copy)
    before = path.stat()
    damage.flip_bit(path, 10)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert [each.subject for each in StreamFiles(copy).check(math.inf)] == ["vulcan.events.test.acme.0"]


def test_a_damaged_description_is_put_back_from_the_last_check(copy):
    description = damage.block(copy).parents[1] / "meta.inf"
    original = description.read_bytes()
    StreamFiles(copy).check(0)
    damage.flip_bit(description, 60)
    files = StreamFiles(copy)
    [found] = files.check(0)
    files.mend(found.file)
    assert description.read_bytes() == original
    assert files.check(0) == []


async def test_damage_that_appears_while_nats_runs_is_copied_aside_and_ends_the_server(directory, monkeypatch):
    monkeypatch.setattr(embedded_nats, "_CHECK_ROUND_S", 0.1)
    given_up = asyncio.get_running_loop().create_future()
    running = run_embedded_nats(Settings(data_dir=str(directory)), on_failure=given_up.set_result)
    async with running as url, open_log(url) as log:
        while not damage.block(directory, number=2).exists():
            await log.events.stream.append("vulcan.events.test.acme.1", bytes(900_000))
        damage.flip_bit(damage.block(directory), 1)
        assert isinstance(await asyncio.wait_for(given_up, 60), LogDamaged)
    assert (directory / "damaged/VULCAN_EVENTS-msgs-1.blk").stat().st_size > 7_000_000
