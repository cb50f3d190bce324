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

# The first of these bounds the whole of connecting, and the second each try on one server.
_CONNECT_TIMEOUT_S = 5
_TRY_TIMEOUT_S = 1
_CONNECT_STEPS = 50
# A server that hangs is left after two unanswered pings.
_PING_S = 2
_RECONNECT_FOR_EVER = -1
_NO_RESPONDERS = b"NATS/1.0 503"

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Connection:
    """How to reach NATS. `url` may list several servers with commas, and may hold a user and password."""

    url: str
    # These are the paths of a .creds file, of the authority to trust, and of a client certificate and its key.
    creds: str = ""
    ca: str = ""
    cert: str = ""
    key: str = ""
    # These may have any characters, unlike those in `url`. They are used only if `url` holds no credential.
    user: str = ""
    password: str = ""

    def login(self) -> tuple[str, str] | tuple[None, None]:
        """Return the user and the password to give nats-py beside the URL, which it would prefer to the URL's own."""
        if not self.user or "@" in self.url:
            return None, None
        return self.user, self.password

    def tls(self) -> ssl.SSLContext | None:
        """Return the TLS context to connect with, or None if these settings do not ask for TLS."""
        if not (self.ca or self.cert or "tls://" in self.url):
            return None
        context = ssl.create_default_context(cafile=self.ca or None)
        if self.cert:
            context.load_cert_chain(self.cert, self.key or None)
        return context


class Arrival(NamedTuple):
    """A message as it comes from nats-py's parser, with nothing decoded."""

    subject: bytes
    reply: bytes
    data: bytes
    headers: bytes | None


class Client(nats.aio.client.Client):
    """nats-py's client, with a shorter path for the messages that Vulcan receives most.

    nats-py gives each message parsed headers, a queue and a task, which cost more than all that is then done with it.
    `receiving` and `ask` take their messages straight from its parser. For that they use some of its private names.
    """

    def __init__(self) -> None:
        super().__init__()
        self._receivers_by_subscription: dict[int, Callable[[Arrival], None]] = {}
        # Each open question has a future under its reply subject. A result of None means that its time ran out.
        self._answers: dict[bytes, asyncio.Future[Arrival | None]] = {}
        self._question_numbers = count()
        self._answers_inbox = ""

    @property
    def connection_number(self) -> int:
        """A number that changes whenever the connection is made again, perhaps to another or a restarted server."""
        return int(self.stats["reconnects"])

    @asynccontextmanager
    async def receiving(self, subject: str, receive: Callable[[Arrival], None]) -> AsyncIterator[None]:
        """Call `receive` with each message on a subject until the block ends.

        It is called by the task that reads the connection, so it must be quick and must not raise.
        """
        with translating_errors():
            subscription = await self.subscribe(subject)
        self._receivers_by_subscription[subscription._id] = receive
        try:
            yield
        finally:
            del self._receivers_by_subscription[subscription._id]
            with suppress(LogUnavailable), translating_errors():
                await subscription.unsubscribe()

    async def listen_for_answers(self) -> None:
        """Subscribe to the answers to `ask`. Call this once, after connecting."""
        self._answers_inbox = self.new_inbox()
        subscription = await self.subscribe(f"{self._answers_inbox}.*")
        self._receivers_by_subscription[subscription._id] = lambda arrival: self._settle(arrival.subject, arrival)

    async def ask(self, to: str, payload: bytes, timeout_s: float, headers: dict[str, str] | None = None) -> bytes:
        """Send a request and return the answer's payload. This raises the same errors as nats-py's `request`."""
        loop = asyncio.get_running_loop()
        reply_subject = f"{self._answers_inbox}.{next(self._question_numbers)}"
        key = reply_subject.encode()
        self._answers[key] = loop.create_future()
        timer = loop.call_later(timeout_s, self._settle, key, None)
        try:
            await self.publish(to, payload, reply_subject, headers)
            arrival = await self._answers[key]
        finally:
            timer.cancel()
            del self._answers[key]
        if arrival is None:
            raise nats.errors.TimeoutError
        if arrival.headers and arrival.headers.startswith(_NO_RESPONDERS):
            raise nats.errors.NoRespondersError
        return arrival.data

    def _settle(self, key: bytes, arrival: Arrival | None) -> None:
        answer = self._answers.get(key)
        if answer is not None and not answer.done():
            answer.set_result(arrival)

    async def _process_msg(self, sid: int, subject: bytes, reply: bytes, data: bytes, headers: bytes) -> None:
        """Take a message from nats-py's parser, and leave it to nats-py unless one of our receivers wants it."""
        if receive := self._receivers_by_subscription.get(sid):
            receive(Arrival(bytes(subject), reply, data, headers))
        else:
            await super()._process_msg(sid, subject, reply, data, headers)


@asynccontextmanager
async def connected(connection: Connection | str) -> AsyncIterator[Client]:
    """Yield a client that reconnects by itself until the block ends. Raise LogUnavailable if it cannot connect."""
    if isinstance(connection, str):
        connection = Connection(connection)
    client = Client()
    errors = _ErrorLog()
    try:
        tls = connection.tls()
        user, password = connection.login()
        connecting = client.connect(
            [server.strip() for server in connection.url.split(",")],
            name="vulcan",
            error_cb=errors.note,
            user=user,
            password=password,
            user_credentials=connection.creds or None,
            tls=tls,
            max_reconnect_attempts=_RECONNECT_FOR_EVER,
            reconnect_time_wait=RETRY_DELAY_S,  # type: ignore[arg-type]
            ping_interval=_PING_S,
            connect_timeout=_TRY_TIMEOUT_S,
        )
        await _within_the_timeout(connecting)
    except (nats.errors.Error, OSError, ValueError) as error:
        raise LogUnavailable(f"cannot connect to NATS: {errors.latest or error}") from error
    try:
        # nats-py would go on in the clear with a server that does not ask for TLS.
        if tls and not client._server_info.get("tls_required"):
            raise LogUnavailable("cannot connect to NATS: TLS is configured here, and the server does not require it")
        await client.listen_for_answers()
        yield client
    finally:
        with suppress(nats.errors.Error, OSError):
            await client.close()


class _ErrorLog:
    """The receiver of the errors that nats-py meets in the background. It logs each, unless it repeats the last."""

    def __init__(self) -> None:
        self.latest = ""

    async def note(self, error: Exception) -> None:
        text = str(error) or type(error).__name__
        if text != self.latest:
            self.latest = text
            logger.warning("NATS error", extra={"error": text})


async def _within_the_timeout(connecting: Coroutine[Any, Any, None]) -> None:
    """Wait for nats-py to connect, or raise TimeoutError. Left alone, it would try for ever."""
    task = asyncio.create_task(connecting)
    try:
        # The time is counted in steps, so that a process whose start keeps its own event loop busy does not blame NATS.
        for _ in range(_CONNECT_STEPS):
            if not task.done():
                await asyncio.wait([task], timeout=_CONNECT_TIMEOUT_S / _CONNECT_STEPS)
    finally:
        # nats-py goes on if a try fails just as it is cancelled, so one cancellation may not be enough.
        while task.cancel():
            await asyncio.wait([task], timeout=RETRY_DELAY_S)
    if task.cancelled():
        raise TimeoutError("no answer")
    task.result()
