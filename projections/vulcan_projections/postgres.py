"""The Postgres adapter."""

from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from typing import TYPE_CHECKING, cast

import asyncpg

from vulcan_projections.database import (
    APPLIED_VERSION,
    MIGRATIONS_TABLE,
    TABLE_MARK,
    Row,
    ViewsUnavailable,
    Write,
    migrations_after,
)

if TYPE_CHECKING:
    from asyncpg.pool import PoolConnectionProxy

_CONNECTIONS = 8
_CONNECT_TIMEOUT_S = 3
_READ_TIMEOUT_S = 5
_WRITE_TIMEOUT_S = 60
# Processes that start together take turns to migrate, under this advisory lock. The number is "vulc" in ASCII.
_MIGRATION_LOCK = 0x76756C63


@contextmanager
def _translating_errors() -> Iterator[None]:
    try:
        yield
    except (asyncpg.PostgresError, asyncpg.InterfaceError, asyncpg.InternalClientError, OSError) as error:
        raise ViewsUnavailable(f"the database is unavailable: {error or type(error).__name__}") from error


async def _skip_reset(_: object) -> None:
    """Leave a connection as it is when it goes back to the pool. Nothing is set on it, so a reset would be wasted."""


def _unmarked(sql: str) -> str:
    return sql.replace(TABLE_MARK, "")


class Postgres:
    def __init__(self, pool: "asyncpg.Pool[asyncpg.Record]") -> None:
        self._pool = pool

    @classmethod
    async def open(cls, url: str) -> "Postgres":
        """Connect to the database, and apply the migrations that it lacks."""
        with _translating_errors():
            pool = await asyncpg.create_pool(
                url,
                min_size=1,
                max_size=_CONNECTIONS,
                timeout=_CONNECT_TIMEOUT_S,
                command_timeout=_WRITE_TIMEOUT_S,
                reset=_skip_reset,
            )
        database = cls(pool)
        try:
            await database._migrate()
        except BaseException:
            await database.close()
            raise
        return database

    async def fetch(self, sql: str, *parameters: object) -> Sequence[Row]:
        async with self._connection() as connection:
            rows = await connection.fetch(_unmarked(sql), *parameters, timeout=_READ_TIMEOUT_S)
        return cast(Sequence[Row], rows)

    async def commit(self, guard: str, parameters: Row, writes: Sequence[Write]) -> bool:
        async with self._connection() as connection, connection.transaction():
            # The status ends with the number of rows changed, as in "UPDATE 0".
            status = await connection.execute(_unmarked(guard), *parameters)
            if status.endswith(" 0"):
                return False
            for sql, rows in writes:
                if rows:
                    await connection.executemany(_unmarked(sql), rows)
            return True

    async def close(self) -> None:
        self._pool.terminate()

    @asynccontextmanager
    async def _connection(self) -> "AsyncIterator[PoolConnectionProxy[asyncpg.Record]]":
        with _translating_errors():
            async with self._pool.acquire(timeout=_CONNECT_TIMEOUT_S) as connection:
                yield connection

    async def _migrate(self) -> None:
        async with self._connection() as connection, connection.transaction():
            await connection.execute("SELECT pg_advisory_xact_lock($1)", _MIGRATION_LOCK)
            await connection.execute(MIGRATIONS_TABLE)
            for script in migrations_after(await connection.fetchval(APPLIED_VERSION)):
                await connection.execute(script)
