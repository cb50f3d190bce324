"""Reads a stream as it grows: in order, without gap or repeat, in bounded memory.

The reader owns its place, which is the sequence of the last message that it was given. NATS holds nothing that matters:
the reader makes a throwaway pull consumer that starts after that place, and asks it for one batch at a time.

Whenever anything looks wrong, the reader drops the consumer and makes another from its place. That happens when a pull
is not answered in time, when the server ends a pull with an error, and when the consumer's own count of its deliveries
skips a number. Before each new consumer, it checks that the stream is still the one that it was reading.

nats-py's ordered consumers are not used, because they can restart from the beginning or leave a gap.
"""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress
from itertools import count

import msgspec
import nats.errors
from ulid import ULID

from vulcan_events.log.connection import Arrival
from vulcan_events.log.errors import RETRY_DELAY_S, LogReplaced, LogUnavailable, translating_errors
from vulcan_events.log.stream import NANOSECONDS_PER_S, Message, Stream

BATCH_MESSAGES = 500
_BATCH_BYTES = 4 << 20
# The server ends a pull after the first of these times. One that has not ended after the second is taken for lost.
_PULL_S = 2
_PULL_OVERDUE_S = _PULL_S + 1
# Up to this much of a subject is read with a request for each message, which is cheaper than making a consumer.
_ONE_BY_ONE_MESSAGES = 100
_ONE_BY_ONE_BYTES = 2 << 20
# A replica that has just been elected or woken may lag for a moment. One that lags for longer has lost messages.
_MAX_TIMES_BEHIND = 100
# The server deletes a consumer that has not been used for this long.
_IDLE_CONSUMER_S = 30
# A delivery's reply subject has this many parts that matter. A server may add more after them.
_REPLY_SUBJECT_PARTS = 11


async def follow(stream: Stream, after: int, nudge: asyncio.Event | None = None) -> AsyncGenerator[list[Message], None]:
    """Yield the messages after a sequence in batches, as they arrive and without end.

    This outlasts outages, and raises only LogReplaced. With `nudge`, a batch may be empty: setting it makes one come at
    once, and empty ones keep coming during an outage.
    """
    times_behind = 0
    while True:
        try:
            info = await stream.info()
            is_behind = info.last_sequence < after
            times_behind = times_behind + 1 if is_behind else 0
            if info.identity != stream.identity or times_behind > _MAX_TIMES_BEHIND:
                raise LogReplaced(f"the stream {stream.name} was replaced or cut short while in use")
            if is_behind:
                raise LogUnavailable("the stream is behind its reader")
            async with aclosing(_Consumer(stream, wake=nudge).batches(after)) as batches:
                async for batch in batches:
                    if batch:
                        after = batch[-1].seq
                    if batch or nudge:
                        yield batch
        except LogUnavailable:
            if nudge:
                yield []
            await asyncio.sleep(RETRY_DELAY_S)


async def read_in_batches(stream: Stream, subject: str, after: int) -> AsyncGenerator[list[Message], None]:
    """Yield the messages that one subject has after a sequence, in batches that are never empty.

    Unlike `follow`, this ends with the last stored message, and raises LogUnavailable in an outage.
    """
    first_batch, is_all = await _read_one_by_one(stream, subject, after)
    if is_all:
        if first_batch:
            yield first_batch
        return

    last = await stream.last(subject)
    yield first_batch
    after = first_batch[-1].seq
    if last is None or last.seq <= after:
        return
    async with aclosing(_Consumer(stream, subject=subject).batches(after)) as batches:
        async for batch in batches:
            if not batch:
                continue
            yield batch
            if batch[-1].seq >= last.seq:
                return


async def _read_one_by_one(stream: Stream, subject: str, after: int) -> tuple[list[Message], bool]:
    """Return a subject's messages, until a consumer would be worth making, and whether those are all that it has."""
    messages: list[Message] = []
    size_bytes = 0
    async for message in stream.read(subject, after):
        messages.append(message)
        size_bytes += len(message.data)
        if len(messages) >= _ONE_BY_ONE_MESSAGES or size_bytes >= _ONE_BY_ONE_BYTES:
            return messages, False
    return messages, True


class _Consumer:
    """A throwaway pull consumer of a whole stream, or of one subject. It raises LogUnavailable at any trouble."""

    def __init__(self, stream: Stream, *, subject: str = "", wake: asyncio.Event | None = None) -> None:
        self._stream = stream
        self._subject = subject
        self._name = str(ULID())
        self._inbox = stream.client.new_inbox()
        self._arrived: list[Arrival] = []
        # An arrival, the watchdog or the reader's nudge sets this, to end the wait for a batch.
        self._wake = wake or asyncio.Event()
        self._delivered = 0

        # Each pull has a reply subject of its own, so that the end of an earlier one is not taken for its end.
        self._pull_numbers = count()
        self._pull_reply_subject = ""
        self._delivered_when_pull_is_full = 0
        self._watchdog: asyncio.TimerHandle | None = None
        self._pull_is_overdue = False

    async def batches(self, after: int) -> AsyncGenerator[list[Message], None]:
        """Yield the messages after a sequence in batches, which may be empty, without end."""
        client = self._stream.client
        try:
            async with client.receiving(f"{self._inbox}.*", self._receive):
                await self._create(after)
                await self._pull()
                while True:
                    batch, pull_has_ended = self._unpack(await self._wait_for_arrivals())
                    # Pull before the reader gets this batch, so that the next arrives while it works.
                    if pull_has_ended or self._delivered >= self._delivered_when_pull_is_full:
                        await self._pull()
                    yield batch
        finally:
            self._stop_watchdog()
            with suppress(nats.errors.Error):
                await client.publish(f"$JS.API.CONSUMER.DELETE.{self._stream.name}.{self._name}")

    async def _create(self, after: int) -> None:
        config = {
            "name": self._name,
            "deliver_policy": "by_start_sequence",
            "opt_start_seq": after + 1,
            "filter_subject": self._subject,
            "ack_policy": "none",
            "mem_storage": True,
            "num_replicas": 1,
            "inactive_threshold": _IDLE_CONSUMER_S * NANOSECONDS_PER_S,
        }
        await self._stream.call("CONSUMER.CREATE", {"stream_name": self._stream.name, "config": config})

    async def _pull(self) -> None:
        """Ask the server for the next batch, and start the watchdog for its answer."""
        self._pull_reply_subject = f"{self._inbox}.{next(self._pull_numbers)}"
        self._delivered_when_pull_is_full = self._delivered + BATCH_MESSAGES
        self._stop_watchdog()
        self._pull_is_overdue = False
        self._watchdog = asyncio.get_running_loop().call_later(_PULL_OVERDUE_S, self._note_overdue)

        request = {"batch": BATCH_MESSAGES, "max_bytes": _BATCH_BYTES, "expires": _PULL_S * NANOSECONDS_PER_S}
        to = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream.name}.{self._name}"
        with translating_errors():
            await self._stream.client.publish(to, msgspec.json.encode(request), reply=self._pull_reply_subject)

    def _stop_watchdog(self) -> None:
        if self._watchdog:
            self._watchdog.cancel()

    def _note_overdue(self) -> None:
        self._pull_is_overdue = True
        self._wake.set()

    def _receive(self, arrival: Arrival) -> None:
        self._arrived.append(arrival)
        self._wake.set()

    async def _wait_for_arrivals(self) -> list[Arrival]:
        """Wait to be woken, and return all that has arrived. After a nudge, that may be nothing."""
        if not self._pull_is_overdue:
            await self._wake.wait()
        self._wake.clear()
        if self._pull_is_overdue and not self._arrived:
            raise LogUnavailable("the event log is unavailable: a pull was not answered")
        arrived = self._arrived
        self._arrived = []
        return arrived

    def _unpack(self, arrivals: list[Arrival]) -> tuple[list[Message], bool]:
        """Return the stream's messages among the arrivals, and whether the server has ended the current pull."""
        messages = []
        pull_has_ended = False
        for arrival in arrivals:
            # A delivery has a reply subject, and a status from the server has none.
            if arrival.reply:
                # That subject ends with the stream's sequence, the consumer's sequence, a time and a count.
                *_, sequence, delivery_number, _, _ = arrival.reply.split(b".")[:_REPLY_SUBJECT_PARTS]
                self._delivered += 1
                if int(delivery_number) != self._delivered:
                    raise LogUnavailable("a delivery was missed")
                messages.append(Message(arrival.subject.decode(), int(sequence), arrival.data))
            elif arrival.subject.decode() == self._pull_reply_subject:
                _require_ordinary_end(arrival.headers or b"")
                pull_has_ended = True
        return messages, pull_has_ended


def _require_ordinary_end(headers: bytes) -> None:
    """Raise LogUnavailable unless a pull ended because its time was up or its batch was full."""
    status_line, _, _ = headers.partition(b"\r\n")
    status = status_line.removeprefix(b"NATS/1.0 ").decode(errors="replace")
    timed_out = status.startswith("408")
    was_full = "MaxBytes" in status or "Completed" in status
    if not (timed_out or was_full):
        raise LogUnavailable(f"the consumer is gone: {status}")
