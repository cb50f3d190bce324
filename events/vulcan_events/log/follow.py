"""Reading a stream as it grows: in order, without gap or repeat, in bounded memory.

The reader owns its place. Its consumer is a throwaway that is made again from that place whenever
anything looks wrong. nats-py's ordered consumers can restart from the beginning or leave a gap.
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
from vulcan_events.log.stream import Message, Stream

BATCH_MESSAGES = 500
_BATCH_BYTES = 4 << 20
_PULL_S = 2
_ONE_BY_ONE, _ONE_BY_ONE_BYTES = 100, 2 << 20
_SHORT_ANSWERS = 100
_IDLE_CONSUMER_S = 30
_NANOSECONDS = 10**9


async def follow(stream: Stream, after: int, nudge: asyncio.Event | None = None) -> AsyncGenerator[list[Message], None]:
    """Batches of whatever has arrived, for ever. Outlasts outages; raises only LogReplaced.

    With `nudge`, a batch may be empty: setting it makes one come at once.
    """
    short = 0
    while True:
        try:
            info = await stream.info()
            # A replica that has just been elected or woken may lag for a moment.
            short = short + 1 if info.last_sequence < after else 0
            if info.identity != stream.identity or short > _SHORT_ANSWERS:
                raise LogReplaced(f"the stream {stream.name} was replaced or cut short while in use")
            if short:
                raise LogUnavailable("the stream is behind its reader")
            async with aclosing(_Consumer(stream, nudge or asyncio.Event()).batches(after)) as batches:
                async for batch in batches:
                    after = batch[-1].seq if batch else after
                    if batch or nudge:
                        yield batch
        except LogUnavailable:
            if nudge:
                yield []
            await asyncio.sleep(RETRY_DELAY_S)


async def read_in_batches(stream: Stream, subject: str, after: int) -> AsyncGenerator[list[Message], None]:
    """Yield one subject's messages, in batches that are never empty.

    It makes a request for each message, until there are so many that a consumer is worth making.
    """
    first: list[Message] = []
    size_bytes = 0
    async for message in stream.read(subject, after):
        first.append(message)
        size_bytes += len(message.data)
        if len(first) >= _ONE_BY_ONE or size_bytes >= _ONE_BY_ONE_BYTES:
            break
    else:
        if first:
            yield first
        return
    last = await stream.last(subject)
    yield first
    if not last or last.seq <= first[-1].seq:
        return
    async with aclosing(_Consumer(stream, asyncio.Event(), subject).batches(first[-1].seq)) as batches:
        async for batch in batches:
            if batch:
                yield batch
                if batch[-1].seq >= last.seq:
                    return


class _Consumer:
    def __init__(self, stream: Stream, wake: asyncio.Event, subject: str = "") -> None:
        self._subject = subject
        self._stream = stream
        self._name = str(ULID())
        self._inbox = stream.client.new_inbox()
        self._arrived: list[Arrival] = []
        self._wake = wake
        self._delivered = self._wanted = 0
        self._pulls = count()
        self._reply_to = ""
        self._watchdog: asyncio.TimerHandle | None = None
        self._is_overdue = False

    async def batches(self, after: int) -> AsyncGenerator[list[Message], None]:
        client = self._stream.client
        try:
            async with client.receiving(f"{self._inbox}.*", self._receive):
                await self._create(after)
                await self._pull()
                while True:
                    batch, ended = await self._take()
                    # Before the reader gets this batch, so that the next arrives while it works.
                    if ended or self._delivered >= self._wanted:
                        await self._pull()
                    yield batch
        finally:
            if self._watchdog:
                self._watchdog.cancel()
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
            "inactive_threshold": _IDLE_CONSUMER_S * _NANOSECONDS,
        }
        await self._stream.call("CONSUMER.CREATE", {"stream_name": self._stream.name, "config": config})

    async def _pull(self) -> None:
        self._reply_to = f"{self._inbox}.{next(self._pulls)}"
        self._wanted = self._delivered + BATCH_MESSAGES
        if self._watchdog:
            self._watchdog.cancel()
        self._watchdog, self._is_overdue = asyncio.get_running_loop().call_later(_PULL_S + 1, self._note_overdue), False
        request = {"batch": BATCH_MESSAGES, "max_bytes": _BATCH_BYTES, "expires": _PULL_S * _NANOSECONDS}
        to = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream.name}.{self._name}"
        with translating_errors():
            await self._stream.client.publish(to, msgspec.json.encode(request), reply=self._reply_to)

    def _note_overdue(self) -> None:
        self._is_overdue = True
        self._wake.set()

    def _receive(self, message: Arrival) -> None:
        self._arrived.append(message)
        self._wake.set()

    async def _take(self) -> tuple[list[Message], bool]:
        """What has arrived, and whether the server ended the pull."""
        if not self._is_overdue:
            await self._wake.wait()
        self._wake.clear()
        if self._is_overdue and not self._arrived:
            raise LogUnavailable("the event log is unavailable: a pull was not answered")
        arrived, self._arrived = self._arrived, []
        batch, ended = [], False
        for message in arrived:
            if message.reply:
                # The reply subject ends: stream sequence, consumer sequence, time, pending.
                *_, sequence, delivery, _, _ = message.reply.split(b".")[:11]
                self._delivered += 1
                if int(delivery) != self._delivered:
                    raise LogUnavailable("a delivery was missed")
                batch.append(Message(message.subject.decode(), int(sequence), message.data))
            elif message.subject.decode() == self._reply_to:
                _require_ordinary_end(message.headers or b"")
                ended = True
        return batch, ended


def _require_ordinary_end(headers: bytes) -> None:
    status = headers.partition(b"\r\n")[0].removeprefix(b"NATS/1.0 ").decode(errors="replace")
    if not status.startswith("408") and "MaxBytes" not in status and "Completed" not in status:
        raise LogUnavailable(f"the consumer is gone: {status}")
