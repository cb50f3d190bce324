"""What can go wrong between Vulcan and its log."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import nats.errors

T = TypeVar("T")
RETRY_DELAY_S = 0.2


class LogUnavailable(Exception):
    """NATS is away or refuses. Trying again later may work; a write may or may not have landed."""


class LogDamaged(Exception):
    """The log has lost something, and must be repaired or restored before it is used."""


class LogReplaced(Exception):
    """The streams are not the ones that this process or its database has been reading."""


class Conflict(Exception):
    """A conditional append was refused, because the subject's last message is not the expected one."""


class NotFound(Exception):
    """The log has no such aggregate."""


class BlobMissing(Exception):
    """A blob is gone or damaged."""


@contextmanager
def translating_errors() -> Iterator[None]:
    """Turn the errors of nats-py into LogUnavailable. Put this around every call into nats-py.

    On Python 3.11 such a call can also swallow a cancellation, which is then raised again here.
    """
    task = asyncio.current_task()
    cancellations_before = task.cancelling() if task else 0
    try:
        yield
    except (nats.errors.Error, OSError) as error:
        raise LogUnavailable(f"the event log is unavailable: {error or type(error).__name__}") from error
    finally:
        if task and task.cancelling() > cancellations_before:
            raise asyncio.CancelledError


async def persistently(operation: Callable[[], Awaitable[T]]) -> T:
    """Return the operation's result, and repeat it for as long as the log is away. Only a cancellation bounds this."""
    while True:
        try:
            return await operation()
        except LogUnavailable:
            await asyncio.sleep(RETRY_DELAY_S)
