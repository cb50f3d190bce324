"""Connecting to NATS, and staying connected."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import nats.aio.client
import nats.errors

from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable, translating_errors

_CONNECT_TIMEOUT_S = 5
# A server that hangs is left after two unanswered pings.
_PING_S = 2

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connection:
    """How to reach NATS. `url` may list several servers with commas, and may hold a user and password."""

    url: str
    # Paths: a .creds file, the authority to trust, and a client certificate with its key.
    creds: str = ""
    ca: str = ""
    cert: str = ""
    key: str = ""

    def tls(self) -> ssl.SSLContext | None:
        if not (self.ca or self.cert or "tls://" in self.url):
            return None
        context = ssl.create_default_context(cafile=self.ca or None)
        if self.cert:
            context.load_cert_chain(self.cert, self.key or None)
        return context


class Arrival(NamedTuple):
    subject: bytes
    reply: bytes
    data: bytes
    headers: bytes | None


class Client(nats.aio.client.Client):
    """nats-py gives each message parsed headers, a queue and a task, which cost more than all that is done with it."""

    def __init__(self) -> None:
        super().__init__()
        self._direct: dict[int, Callable[[Arrival], None]] = {}
        self._answers: dict[bytes, asyncio.Future[Arrival | None]] = {}
        self._questions = count()
        self._answers_inbox = ""

    @property
    def connection_number(self) -> int:
        """A number that changes whenever the connection is made again, perhaps to another or a restarted server."""
        return int(self.stats["reconnects"])

    @asynccontextmanager
    async def receiving(self, subject: str, receive: Callable[[Arrival], None]) -> AsyncIterator[None]:
        with translating_errors():
            subscription = await self.subscribe(subject)
        self._direct[subscription._id] = receive
        try:
            yield
        finally:
            del self._direct[subscription._id]
            with suppress(LogUnavailable), translating_errors():
                await subscription.unsubscribe()

    async def hear_answers(self) -> None:
        self._answers_inbox = self.new_inbox()
        subscription = await self.subscribe(f"{self._answers_inbox}.*")
        self._direct[subscription._id] = lambda arrival: self._settle(arrival.subject, arrival)

    async def ask(self, to: str, payload: bytes, timeout_s: float, headers: dict[str, str] | None = None) -> bytes:
        """As `request`."""
        loop, reply = asyncio.get_running_loop(), f"{self._answers_inbox}.{next(self._questions)}"
        self._answers[key := reply.encode()] = loop.create_future()
        timer = loop.call_later(timeout_s, self._settle, key, None)
        try:
            await self.publish(to, payload, reply, headers)
            arrival = await self._answers[key]
        finally:
            timer.cancel()
            del self._answers[key]
        if arrival is None:
            raise nats.errors.TimeoutError
        if arrival.headers and arrival.headers.startswith(b"NATS/1.0 503"):
            raise nats.errors.NoRespondersError
        return arrival.data

    def _settle(self, key: bytes, arrival: Arrival | None) -> None:
        if (answer := self._answers.get(key)) and not answer.done():
            answer.set_result(arrival)

    async def _process_msg(self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes) -> None:
        if receive := self._direct.get(sid):
            receive(Arrival(bytes(subject), reply, data, headers))
        else:
            await super()._process_msg(sid, subject, reply, data, headers)


async def _within_the_timeout(connecting: Coroutine[Any, Any, None]) -> None:
    """nats-py tries for ever, and goes on if a try fails just as it is cancelled."""
    task = asyncio.create_task(connecting)
    try:
        await asyncio.wait([task], timeout=_CONNECT_TIMEOUT_S)
    finally:
        while task.cancel():
            await asyncio.wait([task], timeout=RETRY_DELAY_S)
    if task.cancelled():
        raise TimeoutError("no answer")
    task.result()


@asynccontextmanager
async def connected(connection: Connection | str) -> AsyncIterator[Client]:
    connection = Connection(connection) if isinstance(connection, str) else connection
    client, problem = Client(), ""

    async def note(error: Exception) -> None:
        nonlocal problem
        if problem != (text := str(error) or type(error).__name__):
            problem = text
            logger.warning("NATS error", extra={"error": text})

    try:
        await _within_the_timeout(
            client.connect(
                [server.strip() for server in connection.url.split(",")],
                name="vulcan",
                error_cb=note,
                user_credentials=connection.creds or None,
                tls=(tls := connection.tls()),
                max_reconnect_attempts=-1,
                reconnect_time_wait=RETRY_DELAY_S,  # type: ignore[arg-type]
                ping_interval=_PING_S,
                connect_timeout=1,
            )
        )
    except (nats.errors.Error, OSError, ValueError) as error:
        raise LogUnavailable(f"cannot connect to NATS: {problem or error}") from error
    try:
        # nats-py would go on in the clear with a server that does not ask for TLS.
        if tls and not client._server_info.get("tls_required"):
            raise LogUnavailable("cannot connect to NATS: TLS is configured here, and the server does not require it")
        await client.hear_answers()
        yield client
    finally:
        with suppress(nats.errors.Error, OSError):
            await client.close()
