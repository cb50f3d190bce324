"""Reaching the log that the settings name: a cluster's, a running server's, or one started for the purpose."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from vulcan.server import data_directory, running_servers
from vulcan.server.embedded_nats import URL_FILE, run_embedded_nats
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.log import EVENTS, Log, open_log
from vulcan_events.log.connection import Connection, connected
from vulcan_events.log.stream import Stream

_DAY_S = 86400


def external(settings: Settings) -> Connection:
    return Connection(settings.nats_url, settings.nats_creds, settings.nats_ca, settings.nats_cert, settings.nats_key)


def configured_log(settings: Settings, connection: Connection | str) -> AbstractAsyncContextManager[Log]:
    retention_s = None if settings.retention_days is None else settings.retention_days * _DAY_S
    return open_log(connection, replicas=settings.nats_replicas, retention_s=retention_s)


def has_embedded_log(settings: Settings) -> bool:
    return (settings.data_path / "jetstream").is_dir()


def require_embedded_log(settings: Settings) -> None:
    if not has_embedded_log(settings):
        raise BadSetting(
            f"there is no log in {settings.data_path}: set VULCAN_DATA_DIR, VULCAN_DB_PATH or VULCAN_NATS_URL"
        )


def require_meant(settings: Settings) -> None:
    """Raise BadSetting if no server uses the data directory, while one that seems to be meant uses another."""
    if not data_directory.is_in_use(settings.data_path):
        running_servers.require_no_other_meant(settings, has_log=has_embedded_log(settings))


@asynccontextmanager
async def reach(settings: Settings, say: Callable[[str], None], *, create: bool = False) -> AsyncIterator[Connection]:
    """Yield a connection for an operator's command, whether or not a server is running, and say which log it is."""
    if settings.nats_url:
        yield await _reach_external(settings, say, create=create)
        return
    place, is_new = settings.data_path, not has_embedded_log(settings)
    if not create:
        require_embedded_log(settings)
    async with AsyncExitStack() as stack:
        try:
            stack.enter_context(data_directory.claim(place))
        except BadSetting:
            if not (place / URL_FILE).exists():
                raise
            url = (place / URL_FILE).read_text().strip()
            say(f"Using the log in {place}, with its running server.")
        else:
            url = await stack.enter_async_context(run_embedded_nats(settings))
            if is_new:
                say(f"Made a new log in {place}. Only a server with that data directory will use it.")
            else:
                say(f"Using the log in {place}. No server is running on it.")
        yield Connection(url)


async def _reach_external(settings: Settings, say: Callable[[str], None], *, create: bool) -> Connection:
    connection = external(settings)
    place = ", ".join(server.rpartition("@")[2].strip() for server in settings.nats_url.split(","))
    async with connected(connection) as client:
        exists = await Stream(client, EVENTS).exists()
    if not (exists or create):
        raise BadSetting(f"there is no log on the NATS at {place}: check VULCAN_NATS_URL and its account")
    say(f"Using the log on the NATS at {place}." if exists else f"Made a new log on the NATS at {place}.")
    return connection
