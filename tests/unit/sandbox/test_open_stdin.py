import asyncio

import pytest

from vulcan.sandbox import open_stdin
from vulcan.sandbox.open_stdin import MAX_UNREAD_BYTES, OpenStdin, StdinFull
from vulcan_events.aggregate import Refused


@pytest.fixture
async def full():
    stdin = OpenStdin()
    await stdin.write(bytes(MAX_UNREAD_BYTES), close=False)
    return stdin


async def test_a_write_without_room_is_refused_whole(full, monkeypatch):
    monkeypatch.setattr(open_stdin, "_PATIENCE_S", 0)
    with pytest.raises(StdinFull):
        await full.write(b"refused", close=True)
    await full.write(b"", close=True)
    assert [len(piece) async for piece in full.pieces()] == [MAX_UNREAD_BYTES]


async def test_a_write_waits_until_the_command_reads(full):
    writing = asyncio.create_task(full.write(b"later", close=True))
    await asyncio.sleep(0)
    assert [len(piece) async for piece in full.pieces()] == [MAX_UNREAD_BYTES, 5]
    await writing


async def test_a_waiting_write_is_refused_when_the_command_ends(full):
    writing = asyncio.create_task(full.write(b"later", close=False))
    await asyncio.sleep(0)
    full.abandon()
    with pytest.raises(Refused):
        await writing
