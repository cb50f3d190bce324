"""Reaching the log that the settings name: a cluster's, a running server's, or one started for the purpose."""

from collections.abc import AsyncIterator
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager

from vulcan import data_directory
from vulcan.embedded_nats import URL_FILE, run_embedded_nats
from vulcan.settings import BadSetting, Settings
from vulcan_events.log import Log, open_log
from vulcan_events.log.connection import Connection

_DAY_S = 86400


def external(settings: Settings) -> Connection:
    return Connection(settings.nats_url, settings.nats_creds, settings.nats_ca, settings.nats_cert, settings.nats_key)


def configured_log(settings: Settings, connection: Connection | str) -> AbstractAsyncContextManager[Log]:
    retention_s = None if settings.retention_days is None else settings.retention_days * _DAY_S
    return open_log(connection, replicas=settings.nats_replicas, retention_s=retention_s)


@asynccontextmanager
async def reach(settings: Settings, *, create: bool = False) -> AsyncIterator[Connection]:
    """For a tool, which works whether or not the server is running."""
    if settings.nats_url:
        yield external(settings)
        return
    if not (create or (settings.data_path / "jetstream").is_dir()):
        raise BadSetting(
            f"there is no log in {settings.data_path}: set VULCAN_DATA_DIR, VULCAN_DB_PATH or VULCAN_NATS_URL"
        )
    async with AsyncExitStack() as stack:
        try:
            stack.enter_context(data_directory.claim(settings.data_path))
        except BadSetting:
            if not (settings.data_path / URL_FILE).exists():
                raise
            url = (settings.data_path / URL_FILE).read_text().strip()
        else:
            url = await stack.enter_async_context(run_embedded_nats(settings))
        yield Connection(url)
