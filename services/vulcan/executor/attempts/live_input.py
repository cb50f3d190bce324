"""Follows a workload's live input in the log, for one attempt."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from vulcan_events.log.errors import LogUnavailable
from vulcan_events.log.input_reader import InputReader

# The hint that input has arrived can be lost, so the log is read this often without one.
_LOOK_INTERVAL_S = 1


async def follow_input(reader: InputReader, arrived: asyncio.Event) -> AsyncGenerator[bytes, None]:
    """Yield all that was sent to a workload's stdin, and then what is sent later, until stdin is closed.

    Setting `arrived` makes it look for more at once. It outlasts an outage of the log.
    """
    while True:
        arrived.clear()
        with suppress(LogUnavailable):
            async with aclosing(reader.contents()) as contents:
                async for data in contents:
                    yield data
        if reader.is_at_end:
            return
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_INTERVAL_S):
                await arrived.wait()
