"""The parts that take large contents a piece at a time give the same results as taking them whole."""

import base64
import random

import pytest

from vulcan.buffering.backlog import MAX_RUNS, Backlog
from vulcan.buffering.spool import PIECE_BYTES, Spool, SpoolFailed, Stored, in_memory, pieces_of
from vulcan.catalog.runtimes.bash import as_unix
from vulcan.text.slices import from_base64


async def test_a_spool_gives_back_each_content_and_keeps_only_a_little_in_memory(directory):
    chance = random.Random(0)
    spool = Spool(directory)
    contents = [chance.randbytes(size) for size in (10, 3 * PIECE_BYTES + 1, 0, PIECE_BYTES - 5, PIECE_BYTES + 1)]
    payloads = [await spool.add(pieces_of(content)) for content in contents]
    assert [await in_memory(payload) for payload in payloads] == contents
    assert [isinstance(payload, Stored) for payload in payloads] == [False, True, False, True, True]
    assert list(directory.iterdir()) == []


async def test_a_spool_that_cannot_be_written_says_so(directory):
    (directory / "file").touch()
    with pytest.raises(SpoolFailed, match="cache directory"):
        await Spool(directory / "file/below").add(pieces_of(bytes(PIECE_BYTES + 1)))


def test_a_backlog_keeps_each_streams_bytes_in_a_bounded_number_of_runs():
    backlog = Backlog()
    written = {"out": b"", "err": b""}
    for number in range(3 * MAX_RUNS):
        stream = ("out", "err")[number % 2]
        backlog.add(stream, b"%d" % number)
        written[stream] += b"%d" % number
    assert len(backlog) == MAX_RUNS
    assert backlog.take(9) == ("out", b"0")
    assert backlog.take(9) == ("err", b"1")
    taken = {"out": b"0", "err": b"1"}
    while backlog:
        stream, data = backlog.take(1000)
        taken[stream] += data
    assert taken == written
    assert backlog.size_bytes == 0


@pytest.mark.parametrize("size", range(20, 24))
def test_base64_may_be_cut_anywhere_but_is_padded_only_at_its_end(size):
    data = random.Random(size).randbytes(size)
    text = base64.b64encode(data).decode()
    assert {b"".join(from_base64([text[:cut], text[cut:]])) for cut in range(len(text))} == {data}
    with pytest.raises(ValueError, match="padding"):
        list(from_base64(["YQ==", text]))


@pytest.mark.parametrize("start", ["", "#"])
def test_every_line_break_of_a_large_script_is_converted(start):
    assert as_unix(start + "\r\n" * 300_000) == start + "\n" * 300_000
