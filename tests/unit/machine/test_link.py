"""The host's side of the link, against an agent that misbehaves."""

import asyncio
import socket

import pytest

from vulcan.guest import wire
from vulcan.machine import Exit
from vulcan.machine.link import Link, MachineLost

FRAMES = wire.frame(1, wire.DATA, b"abc") + wire.frame(2, wire.EOF)


@pytest.mark.parametrize("size", [1, 5, len(FRAMES)])
def test_frames_are_parsed_however_they_arrive(size):
    start_of_another_frame = b"\0\0"
    stream = FRAMES + start_of_another_frame
    parser = wire.Parser()
    parsed = []
    for start in range(0, len(stream), size):
        parsed += parser.feed(stream[start : start + size])
    assert parsed == [(1, wire.DATA, b"abc"), (2, wire.EOF, b"")]


# Each case is what the agent sends, and a word of the reason for which its machine is then lost.
MISBEHAVIOUR = {
    "an endless frame": (wire.HEADER.pack(1, wire.DATA, 1 << 31), "protocol"),
    "an unknown kind": (wire.frame(1, 99), "protocol"),
    "a host's frame": (wire.frame(1, wire.OPEN, b"{}"), "protocol"),
    "empty data": (wire.frame(1, wire.DATA), "protocol"),
    "data past the window": (wire.frame(1, wire.DATA, bytes(wire.WINDOW_BYTES + 1)), "protocol"),
    "no JSON": (wire.frame(1, wire.CLOSE, b"\xff"), "malformed"),
    "deep JSON": (wire.frame(1, wire.CLOSE, b'{"a":' + b"[" * 100_000), "malformed"),
    "an impossible status": (wire.frame(1, wire.CLOSE, b'{"status": 999}'), "malformed"),
    "an impossible figure": (wire.frame(1, wire.CLOSE, b'{"status": 0, "cpu_ms": 1e30}'), "malformed"),
}


@pytest.mark.parametrize("name", MISBEHAVIOUR)
async def test_a_misbehaving_agent_only_loses_its_machine(name):
    sent, cause = MISBEHAVIOUR[name]
    ours, theirs = socket.socketpair()
    with theirs:
        link = await Link.over(ours)
        channel = link.open("exec")
        link.data_received(sent)
        with pytest.raises(MachineLost, match=cause):
            await channel.result(Exit)
        link.close("done")


async def test_a_flood_of_tiny_frames_is_read_whole_and_lets_other_tasks_run():
    ours, theirs = socket.socketpair()
    with theirs:
        link = await Link.over(ours)
        channel = link.open("exec")
        pair = wire.frame(1, wire.DATA, b"o") + wire.frame(1, wire.STDERR, b"e")
        theirs.sendall(pair * 4000 + wire.frame(1, wire.CLOSE, b"{}"))
        turns = 0
        while not channel.closed:
            await asyncio.sleep(0)
            turns += 1
        assert turns > 20
        assert [piece async for piece in channel.pieces()] == [(wire.DATA, b"o"), (wire.STDERR, b"e")] * 4000
        theirs.close()
        await link.ended.wait()
