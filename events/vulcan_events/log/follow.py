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
from nats.aio.msg import Msg
from ulid import ULID

from vulcan_events.log.errors import RETRY_DELAY_S, LogReplaced, LogUnavailable, translating_errors
from vulcan_events.log.stream import Message, Stream

BATCH_MESSAGES = 500
_BATCH_BYTES = 4 << 20
_PULL_S = 2
_ONE_BY_ONE = 100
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


async def read_all(stream: Stream, subject: str, after: int) -> list[Message]:
    """A request for each message, until there are so many that a consumer is worth making."""
    messages: list[Message] = []
    async for message in stream.read(subject, after):
        messages.append(message)
        if len(messages) >= _ONE_BY_ONE:
            break
    last = await stream.last(subject) if len(messages) >= _ONE_BY_ONE else None
    if last and last.seq > messages[-1].seq:
        async with aclosing(_Consumer(stream, asyncio.Event(), subject).batches(messages[-1].seq)) as batches:
            async for batch in batches:
                messages += batch
                if messages[-1].seq >= last.seq:
                    break
    return messages


class _Consumer:
    def __init__(self, stream: Stream, wake: asyncio.Event, subject: str = "") -> None:
        self._subject = subject
        self._stream = stream
        self._name = str(ULID())
        self._inbox = stream.client.new_inbox()
        self._arrived: list[Msg] = []
        self._wake = wake
        self._delivered = self._wanted = 0
        self._pulls = count()
        self._reply_to = ""
        self._deadline = 0.0

    async def batches(self, after: int) -> AsyncGenerator[list[Message], None]:
        client = self._stream.client
        with translating_errors():
            subscription = await client.subscribe(f"{self._inbox}.*", cb=self._receive)
        try:
            await self._create(after)
            await self._pull()
            while True:
                batch, ended = await self._take()
                # Before the reader gets this batch, so that the next arrives while it works.
                if ended or self._delivered >= self._wanted:
                    await self._pull()
                yield batch
        finally:
            with suppress(nats.errors.Error):
                await subscription.unsubscribe()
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
        self._deadline = asyncio.get_running_loop().time() + _PULL_S + 1
        request = {"batch": BATCH_MESSAGES, "max_bytes": _BATCH_BYTES, "expires": _PULL_S * _NANOSECONDS}
        to = f"$JS.API.CONSUMER.MSG.NEXT.{self._stream.name}.{self._name}"
        with translating_errors():
            await self._stream.client.publish(to, msgspec.json.encode(request), reply=self._reply_to)

    async def _receive(self, message: Msg) -> None:
        self._arrived.append(message)
        self._wake.set()

    async def _take(self) -> tuple[list[Message], bool]:
        """What has arrived, and whether the server ended the pull."""
        with translating_errors():
            async with asyncio.timeout_at(self._deadline):
                await self._wake.wait()
        self._wake.clear()
        arrived, self._arrived = self._arrived, []
        batch, ended = [], False
        for message in arrived:
            if message.reply:
                # The reply subject ends: stream sequence, consumer sequence, time, pending.
                *_, sequence, delivery, _, _ = message.reply.split(".")[:11]
                self._delivered += 1
                if int(delivery) != self._delivered:
                    raise LogUnavailable("a delivery was missed")
                batch.append(Message(message.subject, int(sequence), message.data))
            elif message.subject == self._reply_to:
                _require_ordinary_end(message.headers or {})
                ended = True
        return batch, ended


def _require_ordinary_end(status: dict[str, str]) -> None:
    description = status.get("Description", "")
    if status.get("Status") != "408" and "MaxBytes" not in description and "Completed" not in description:
        raise LogUnavailable(f"the consumer is gone: {description}")
