"""Reaches the log that the settings name: a cluster's, a running server's, or one on a NATS started for the purpose."""

from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from vulcan.server import data_directory, running_servers
from vulcan.server.embedded_nats import URL_FILE, run_embedded_nats
from vulcan.server.settings import BadSetting, Settings
from vulcan_events.log import EVENTS, Log, open_log
from vulcan_events.log.connection import Connection, connected
from vulcan_events.log.stream import Stream

# It tells the operator one line.
Say = Callable[[str], None]

_DAY_S = 86400


def external(settings: Settings) -> Connection:
    """Return how to connect to the NATS that VULCAN_NATS_URL names."""
    return Connection(
        settings.nats_url,
        creds=settings.nats_creds,
        ca=settings.nats_ca,
        cert=settings.nats_cert,
        key=settings.nats_key,
        user=settings.nats_user,
        password=settings.nats_password,
    )


def configured_log(settings: Settings, connection: Connection | str) -> AbstractAsyncContextManager[Log]:
    """Return a context that opens the log, with the replicas and the retention that the settings ask for."""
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
async def reach(settings: Settings, say: Say, *, create: bool = False) -> AsyncIterator[Connection]:
    """Yield a connection for an operator's command, whether or not a server is running, and say which log it is.

    If there is no log yet, raise BadSetting unless `create` is set.
    """
    if settings.nats_url:
        yield await _reach_external(settings, say, create=create)
        return
    if not create:
        require_embedded_log(settings)
    async with AsyncExitStack() as stack:
        yield await _reach_embedded(settings, say, stack)


async def _reach_embedded(settings: Settings, say: Say, stack: AsyncExitStack) -> Connection:
    """Use the NATS of the server that has the data directory. If none has, run a NATS until `stack` closes."""
    directory = settings.data_path
    is_new = not has_embedded_log(settings)
    try:
        stack.enter_context(data_directory.claim(directory))
    except BadSetting:
        if not (directory / URL_FILE).exists():
            raise
        url = (directory / URL_FILE).read_text().strip()
        say(f"Using the log in {directory}, with its running server.")
        return Connection(url)
    url = await stack.enter_async_context(run_embedded_nats(settings))
    if is_new:
        say(f"Made a new log in {directory}. Only a server with that data directory will use it.")
    else:
        say(f"Using the log in {directory}. No server is running on it.")
    return Connection(url)


async def _reach_external(settings: Settings, say: Say, *, create: bool) -> Connection:
    connection = external(settings)
    servers = _without_credentials(settings.nats_url)
    async with connected(connection) as client:
        exists = await Stream(client, EVENTS).exists()
    if exists:
        say(f"Using the log on the NATS at {servers}.")
    elif create:
        say(f"Made a new log on the NATS at {servers}.")
    else:
        raise BadSetting(f"there is no log on the NATS at {servers}: check VULCAN_NATS_URL and its account")
    return connection


def _without_credentials(urls: str) -> str:
    """Return a list of URLs, which commas separate, in a form that is safe to show."""
    return ", ".join(url.rpartition("@")[2].strip() for url in urls.split(","))
