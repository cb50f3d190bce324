"""Recording live input in the log, and following it there."""

import asyncio
from types import SimpleNamespace

import pytest

from tests.support.facts import ORIGIN, submitted
from vulcan.api.core import live_input
from vulcan.api.http.errors import ApiError
from vulcan.executor.attempts.live_input import follow_input
from vulcan_events.log.errors import BlobMissing
from vulcan_events.log.input_reader import InputReader


@pytest.fixture
async def send(log):
    """Return a function that writes to a new workload's stdin."""
    await log.workloads.create("acme", "W", ORIGIN, submitted(stdin_open=True))
    inputs = live_input.LiveInputs(log, max_bytes=1 << 20)
    caller = SimpleNamespace(tenant="acme", origin=ORIGIN)
    return lambda data, close=False: inputs.send(caller, "W", data, close=close, key=None)


async def test_writes_are_bounded_in_number_and_reach_an_attempt_that_gets_no_hint(log, send, monkeypatch):
    monkeypatch.setattr(live_input, "MAX_WRITES", 2)
    following = follow_input(InputReader(log, "acme", "W"), arrived=asyncio.Event())
    await send(b"one")
    assert await anext(following) == b"one"
    await send(b"two")
    with pytest.raises(ApiError, match="at most 2 requests"):
        await send(b"three")
    await send(b"", close=True)
    assert b"".join([data async for data in following]) == b"two"


async def test_a_write_that_is_no_longer_stored_is_an_error_and_not_a_gap(log, send):
    await send(bytes(5000))
    await send(b"after", close=True)
    first, _ = [sent async for sent in InputReader(log, "acme", "W").writes()]
    await log.blobs.delete(first.blob.name)
    with pytest.raises(BlobMissing):
        await anext(follow_input(InputReader(log, "acme", "W"), arrived=asyncio.Event()))
