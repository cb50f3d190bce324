"""Connecting to NATS, and staying connected."""

import asyncio
import logging
import ssl
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

import nats.errors
from nats.aio.client import Client

from vulcan_events.log.errors import RETRY_DELAY_S, LogUnavailable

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


class _Client(Client):
    async def _process_headers(self, headers: bytes) -> dict[str, str] | None:
        # Parsing an event's headers takes longer than parsing the event, and nothing here reads them.
        if headers and b"\r\nVulcan-Event-Type:" in headers:
            return None
        return await super()._process_headers(headers)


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
    client, problem = _Client(), ""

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
        yield client
    finally:
        with suppress(nats.errors.Error, OSError):
            await client.close()
